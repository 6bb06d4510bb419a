// Prints the verdict on one run.
import { markdownTable } from '../../testbed/markdown.js';
import type { Case, Verdict } from './ledger.js';
import { leastServed, slowestRate } from './load.js';
import type { Workload } from './parts.js';
import type { Site } from './site.js';
import type { Packet } from './wire.js';

const EXAMPLES_PER_WORKLOAD = 8;

export interface Result extends Verdict {
  readonly start: number;
  readonly end: number;
  /** Why the run failed. It passed if there are none. */
  readonly problems: string[];
}

export function report(site: Site, workloads: Workload[], result: Result): void {
  const { excused, faults, problems, start, end } = result;
  const time = (at: number) => `${(at - start).toFixed(2)} s`;
  const rows = workloads.map((workload) => {
    const tally = site.ledger.tallyOf(workload.name);
    return {
      Workload: workload.name,
      'Each connection': workload.description,
      Served: tally.served,
      'Must serve': leastServed(workload, end - start),
      'A second': (tally.served / (end - start)).toFixed(1),
      'At its slowest': workload.rate ? slowestRate(tally, start, end) : '',
      'After a resend': tally.resent,
      Excused: tally.excused,
      Failed: tally.failed,
    };
  });
  const cells = rows.map((row) => Object.values(row).map(String));
  console.log(`Clients came for ${(end - start).toFixed(0)} s.`);
  console.log(`\n${markdownTable(Object.keys(rows[0]), cells)}\n`);
  for (const { text, count, cap } of excused) console.log(`Excused, ${count} of at most ${cap}: ${text}`);
  if (problems.length === 0) return;

  const describe = ({ workload, client, lossy, began, ended, failure, packets }: Case) =>
    `FAILED ${time(began)} to ${time(ended)}, ${workload}: ${client}${lossy ? ', with loss' : ''}: ${failure}\n` +
    `  ${describePackets(packets, time)}`;
  for (const { name } of workloads) {
    const own = faults.filter(({ workload }) => workload === name).sort((a, b) => a.began - b.began);
    const step = Math.ceil(own.length / EXAMPLES_PER_WORKLOAD);
    for (const each of own.filter((_, index) => index % step === 0)) console.log(describe(each));
  }
  console.log('\nWhat happened:');
  for (const { at, text } of site.ledger.events) console.log(`  ${time(at).padStart(8)}  ${text}`);
  const logs = [
    ...site.servers.map(({ name, log }) => [name, log]),
    ...[...site.agents].map(([{ name }, agent]) => [name, agent.stderr]),
  ];
  for (const [name, log] of logs) {
    if (log)
      console.log(`\nThe end of the log of ${name}:\n${log.trimEnd().split('\n').slice(-6).join('\n')}`);
  }
  console.log(`\n${problems.map((problem) => `FAILED: ${problem}`).join('\n')}`);
}

/** Packets that follow each other on the same way are told as one. */
function describePackets(packets: readonly Packet[], time: (at: number) => string): string {
  const stretches: { way: string; at: number; count: number }[] = [];
  for (const { at, clientPort, balancer, server = 'nowhere' } of packets) {
    const way = `from port ${clientPort} by ${balancer} to ${server}`;
    if (stretches.at(-1)?.way === way) stretches.at(-1).count++;
    else stretches.push({ way, at, count: 1 });
  }
  const told = stretches.map(({ way, at, count }) => `at ${time(at)}, ${count} ${way}`);
  return `Its packets: ${told.join('; ') || 'none reached a balancer'}`;
}
