// Stock nginx behind the README's configuration, then behind direct return, with a busy site's clients and an
// operator's changes. It judges by what the clients and the wire show.
//
// workloads/ has the clients, each with its rate, and changes/ has what the operator does in each round of about 100 s,
// in an order that the seed picks. To add one, put a file there (parts.ts). Half the clients use IPv6, three in ten lose
// 1% of their packets each way, and two in ten have an MTU of 1,280. upheaval.ts has the run under `join`.
//
// A connection that fails or resends, or a new one that reaches a drained or dead server, fails the run unless its own
// packets on the wire earn it an excuse (excuses.ts). So does a workload that serves less than its `least`, or under a
// third of its rate for five seconds. SITE_RATE and SITE_TCP_RATE lower the crowds' rates, for debugging.
//
// It needs two idle cores, and 300 MB of temporary files for each minute.
//
//   scripts/long-run.sh site [MINUTES] [SEED] [nat|l2|join]
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchTrixie } from '../../testbed/trixie.js';
import { now } from './ledger.js';
import { partsIn, type Change, type Run } from './parts.js';
import { runSite } from './run.js';
import { buildSite, MODES, type Mode } from './site.js';
import { buildJoinedSite, upheave } from './upheaval.js';

/** Every change happens once in a round. A long one lets the crowd use up a balancer's ports several times. */
const ROUND_SECONDS = 100;
/** What the changes of a round take, and the calm after them. The rest of the round is pauses. */
const BUSY_SECONDS = 28;
const LEAST_PAUSE_SECONDS = 0.2;
const CALM_SECONDS = 2;
/** The tap's recording grows by some 300 MB a minute. */
const MAX_MINUTES = 60;

const [minutesText = '10', seed = '1', onlyMode, ...surplus] = process.argv.slice(2);
const minutes = Number(minutesText);
const modes: Mode[] = onlyMode === 'join' ? [onlyMode] : MODES.filter((mode) => mode === (onlyMode ?? mode));
if (
  !(minutes > 0 && minutes <= MAX_MINUTES) ||
  modes.length === 0 ||
  surplus.length > 0 ||
  process.getuid?.() !== 0
) {
  console.error('Usage: scripts/long-run.sh site [MINUTES] [SEED] [nat|l2|join]');
  process.exit(2);
}

const changes = await partsIn<Change>('changes');

async function operate(run: Run, seconds: number): Promise<void> {
  const rounds = Math.max(1, Math.round(seconds / ROUND_SECONDS));
  const pause = Math.max(LEAST_PAUSE_SECONDS, (seconds / rounds - BUSY_SECONDS) / changes.length);
  await sleep(1000 * CALM_SECONDS);
  for (let round = 0; round < rounds; round++) {
    const order = run.random
      .shuffled(changes)
      .sort((a, b) => Number(a.last ?? false) - Number(b.last ?? false));
    for (const change of order) {
      await sleep(pause * run.random.int(500, 1500));
      run.site.ledger.note(`next: ${change.name}`);
      await change.run(run);
    }
  }
  await sleep(1000 * Math.max(0, run.due - now()));
}

const debian = await fetchTrixie();
const failed: Mode[] = [];
for (const mode of modes) {
  console.log(`\n## ${mode}, seed ${seed}\n`);
  const seconds = (60 * minutes) / modes.length;
  const { problems } = await (mode === 'join'
    ? runSite(buildJoinedSite(debian, seconds), seed, seconds, upheave)
    : runSite(buildSite(mode, debian), seed, seconds, (run) => operate(run, seconds)));
  if (problems.length > 0) failed.push(mode);
}
console.log(failed.length > 0 ? `\nThe site failed behind ${failed.join(' and ')}.` : '\nThe site passed.');
process.exit(failed.length > 0 ? 1 : 0);
