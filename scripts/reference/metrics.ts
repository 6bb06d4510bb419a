// The metrics and the drop reasons, as the tables of docs/reference/metrics.md.
import { FAMILIES, type Family } from '../../src/agent/metrics/families.js';
import { KERNEL_DROPS, RETRY_DROPS, ROUTE_DROPS } from '../../src/agent/page/meanings.js';
import type { BalancerStatus } from '../../src/balancer/observe/status.js';
import { markdownTable } from '../../testbed/markdown.js';

const name = '';
const counts = { outcomes: { any: 0 }, drops: { any: 0 }, events: { any: 0 } };

/** A metric's labels show only in its samples, so this has one of everything that a label can name. */
const ONE_OF_EACH = {
  interfaces: [{ name, mode: '' }],
  tables: [{ name }],
  handoffs: [{ to: '' }],
  other: counts,
  services: [
    {
      ...counts,
      name,
      forward: 'join',
      health_checks: true,
      retry: counts,
      routing: { ...counts, routes: [{ name }] },
      discovery: [{ name, left_out: [] }],
      tcp: counts,
      servers: [{ name, address: '', state: '', by_protocol: { quic: {} }, reclaimed: {} }],
    },
  ],
} as unknown as BalancerStatus;

function labelsOf({ name, samples }: Family): string {
  const [sample] = samples(ONE_OF_EACH);
  if (!sample) throw new Error(`${name} has no sample. Add what it reads to ONE_OF_EACH.`);
  return [...sample[0].matchAll(/(\w+)=/g)].map(([, label]) => label).join(', ');
}

const dropTable = (meanings: Readonly<Record<string, string>>): string =>
  markdownTable(
    ['Reason', 'Cause, and what to do'],
    Object.entries(meanings).map(([reason, meaning]) => [`\`${reason}\``, meaning]),
  );

export function metricTables(): Record<string, string> {
  const rows = FAMILIES.map((family) => [`\`${family.name}\``, labelsOf(family), family.help]);
  return {
    metrics: markdownTable(['Metric', 'Labels', 'Meaning'], rows),
    drops: dropTable(KERNEL_DROPS),
    'retry drops': dropTable(RETRY_DROPS),
    'route drops': dropTable(ROUTE_DROPS),
  };
}
