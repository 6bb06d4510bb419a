// One run of a site: every workload, while an operator does something to it.
import { Random } from '../support/random.js';
import { standingExcuses } from './excuses.js';
import { now } from './ledger.js';
import { leftovers } from './leftovers.js';
import { shortfalls } from './load.js';
import { lostByLinks } from './losses.js';
import { partsIn, type Run, type Workload } from './parts.js';
import { report, type Result } from './report.js';
import { SERVER_PORTS, startSite, TUNNEL_PORT, type Site } from './site.js';
import { Wire } from './wire.js';

const allWorkloads = await partsIn<Workload>('workloads');

/** Clients come for as long as `operate` takes, which should be about `seconds`. Prints the result, and ends the site. */
export async function runSite(
  site: Site,
  seed: string,
  seconds: number,
  operate: (run: Run) => Promise<void>,
): Promise<Result> {
  const { lab, ledger } = site;
  const workloads = allWorkloads
    .filter(({ onlyUnder = site.mode }) => onlyUnder === site.mode)
    .map((workload) => ({ ...workload, ...(site.mode === 'join' && workload.underJoin) }));
  const problems: string[] = [];
  let lost = 0;
  for (const excuse of standingExcuses(ledger, () => lost)) ledger.excuse(excuse);
  await startSite(site);
  const ports = Object.entries(SERVER_PORTS).flat().map(Number);
  const wire = await Wire.tap(lab, ports, site.mode === 'join' ? TUNNEL_PORT : undefined);
  const start = now();
  let isOver = false;
  const runFor = (name: string): Run => ({
    site,
    loads: workloads,
    random: new Random(`${seed} ${site.mode} ${name}`),
    due: start + seconds,
    isOver: () => isOver,
  });

  const clients = workloads.map((workload) =>
    workload.run(runFor(workload.name), async (connect) => {
      const began = now();
      const seen = await connect();
      const { name, protocol = 'quic' } = workload;
      ledger.record({ ...seen, workload: name, protocol, began, ended: now() });
    }),
  );
  await operate(runFor('changes')).catch((error) => problems.push(error.message));
  isOver = true;
  const end = now();
  await Promise.all(clients);

  lost = lostByLinks(lab);
  ledger.note(`the balancers' links have dropped ${lost} frames`);
  const verdict = await ledger.judge((visits) => wire.trace(visits));
  for (const workload of workloads) {
    const tally = ledger.tallyOf(workload.name);
    if (tally.failed > 0) problems.push(`${tally.failed} connections of "${workload.name}" have no excuse`);
    problems.push(...shortfalls(workload, tally, start, end));
  }
  for (const { text, count, cap } of verdict.excused)
    if (count > cap) problems.push(`${count} connections, and not at most ${cap}, have this excuse: ${text}`);
  if (site.mode === 'nat') problems.push(...(await leftovers(lab)));

  const result = { ...verdict, start, end, problems };
  report(site, workloads, result);
  await lab.net.close();
  return result;
}
