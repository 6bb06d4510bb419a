// A snapshot in Prometheus's text format.

import { setImmediate as letOthersRun } from 'node:timers/promises';
import type { BalancerStatus } from '../../balancer/observe/status.js';
import { FAMILIES, type Family, type Sample } from './families.js';

export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

const PROCESS_FAMILIES: readonly Family[] = [
  ofProcess('cpu_seconds_total', 'CPU time that the agent has used.', () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  }),
  ofProcess('resident_memory_bytes', 'Resident memory of the agent.', () => process.memoryUsage.rss()),
  ofProcess(
    'start_time_seconds',
    'When the agent started, in Unix time.',
    () => performance.timeOrigin / 1000,
  ),
];

function ofProcess(name: string, help: string, read: () => number): Family {
  return { name: `process_${name}`, help, samples: () => [['', read()]] };
}

/** One family at a time, so that Retry and health checks go on while thousands of servers are written out. */
export async function metricsText(status: BalancerStatus): Promise<Buffer> {
  const parts: Buffer[] = [];
  for (const family of [...FAMILIES, ...PROCESS_FAMILIES]) {
    await letOthersRun();
    const samples = family.samples(status);
    if (samples.length > 0) parts.push(Buffer.from(familyText(family, samples)));
  }
  return Buffer.concat(parts);
}

function familyText({ name, help }: Family, samples: readonly Sample[]): string {
  const [[, , histogramPart]] = samples;
  const type = histogramPart ? 'histogram' : name.endsWith('_total') ? 'counter' : 'gauge';
  const lines = samples.map(
    ([labels, value, part]) =>
      `${name}${part ? `_${part}` : ''}${labels && `{${labels}}`} ${Number(value)}\n`,
  );
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join('')}`;
}
