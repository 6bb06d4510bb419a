// A snapshot as text for a terminal: totals, or rates since an earlier snapshot.

import type { BalancerStatus, Counts, ServerStatus, ServiceStatus } from '../balancer/status.js';
import { grouped, printable } from '../config/text.js';

export interface Earlier {
  readonly status: BalancerStatus;
  readonly secondsAgo: number;
}

const LABEL_WIDTH = 11;

export function statusText(status: BalancerStatus, earlier?: Earlier): string {
  const before = new Map(earlier?.status.services.map((service) => [service.name, service]));
  const seconds = earlier?.secondsAgo;
  const other = [
    ...countsLine(
      'passed',
      named(status.other.outcomes, 'pass_'),
      seconds,
      earlier && named(earlier.status.other.outcomes, 'pass_'),
    ),
    ...countsLine('dropped', status.other.drops, seconds, earlier?.status.other.drops),
  ];
  const blocks = [
    heading(status),
    ...status.services.map((service) => serviceBlock(service, status, seconds, before.get(service.name))),
    ...(other.length > 0 ? [['not for any service', ...other]] : []),
  ];
  return blocks.map((lines) => lines.map(printable).join('\n')).join('\n\n');
}

function line(label: string, text: string): string {
  return `  ${label.padEnd(LABEL_WIDTH)}${text}`;
}

function heading(status: BalancerStatus): string[] {
  const interfaces = status.interfaces.map(
    ({ name, mode, implicit }) => `${name} (${mode}${implicit ? ', for servers on this host' : ''})`,
  );
  const tables = status.tables.map(({ name, used, capacity }) => `${name} ${percent(used, capacity)}`);
  return [
    `balancer on ${interfaces.join(', ')}`,
    line('config', `${status.config_file}, generation ${status.generation}`),
    line('agent', status.agent_running ? 'running' : 'not running: no Retry, health checks or metrics'),
    line('tables', `${tables.join(', ')} of ${grouped(status.tables[0].capacity)} entries`),
  ];
}

function serviceBlock(
  service: ServiceStatus,
  { agent_running }: BalancerStatus,
  seconds?: number,
  before?: ServiceStatus,
): string[] {
  const counts = (label: string, pick: (of: ServiceStatus) => Counts | undefined): string[] =>
    countsLine(label, pick(service) ?? {}, seconds, before && pick(before));
  const listen = service.listen.join(', ');
  return [
    `service ${service.name}${listen === service.name ? '' : ` on ${listen}`}, ${service.forward}`,
    ...serverTable(service, seconds, before),
    ...warnings(service).map((text) => line('warning', text)),
    ...counts('forwarded', ({ outcomes }) => named(outcomes, 'forward_')),
    ...counts('passed', ({ outcomes }) => named(outcomes, 'pass_')),
    ...counts('to agent', ({ outcomes }) => named(outcomes, 'agent_')),
    ...counts('dropped', ({ drops }) => drops),
    ...counts('events', ({ events }) => events),
    ...retryLine(service, agent_running),
    ...counts('  handled', ({ retry }) => retry?.outcomes),
    ...counts('  dropped', ({ retry }) => retry?.drops),
  ];
}

function warnings({ servers }: ServiceStatus): string[] {
  const accepting = servers.filter((server) => server.accepting);
  if (accepting.length === 0) return ['no server takes new connections'];
  return accepting.some(({ unhealthy }) => unhealthy)
    ? ['every server fails its check, so all stay in use']
    : [];
}

function retryLine({ retry }: ServiceStatus, agentRuns: boolean): string[] {
  if (!retry) return [];
  const notes = [
    retry.mode === 'auto' ? `auto, now ${retry.active ? 'active' : 'inactive'}` : retry.mode,
    ...(retry.mode === retry.configured_mode ? [] : [`switched from ${retry.configured_mode}`]),
    `${retry.token_format} tokens`,
  ];
  const fate = retry.without_agent === 'drop' ? 'dropped' : 'forwarded unchecked';
  const withoutAgent = agentRuns ? '' : `; with no agent, Initials that need it are ${fate}`;
  return [line('retry', notes.join(', ') + withoutAgent)];
}

/** Those with the prefix, without it. */
function named(counts: Counts, prefix: string): Counts {
  const matching = Object.entries(counts).filter(([name]) => name.startsWith(prefix));
  return Object.fromEntries(matching.map(([name, count]) => [name.slice(prefix.length), count]));
}

/** A counter that has fallen, or has no earlier value, belongs to something new: it has no rate yet. */
function rate(count: number, before: number | undefined, seconds: number): number {
  return Math.max(0, count - (before ?? count)) / seconds;
}

/** Only what has ever happened, the most frequent first. */
function countsLine(label: string, counts: Counts, seconds?: number, before?: Counts): string[] {
  const shown = Object.entries(counts)
    .filter(([, count]) => count > 0)
    .sort(([, a], [, b]) => b - a)
    .map(
      ([name, count]) =>
        `${name} ${seconds ? `${rounded(rate(count, before?.[name], seconds))}/s` : grouped(count)}`,
    );
  return shown.length > 0 ? [line(label, shown.join(', '))] : [];
}

function serverTable({ servers }: ServiceStatus, seconds?: number, before?: ServiceStatus): string[] {
  const earlier = new Map(before?.servers.map((server) => [server.name, server]));
  const amount = (
    server: ServerStatus,
    field: 'packets' | 'bytes' | 'reply_packets' | 'reply_bytes',
  ): number => (seconds ? rate(server[field], earlier.get(server.name)?.[field], seconds) : server[field]);
  const volume = (bytes: number): string => (seconds ? scaled(8 * bytes, 'bit/s') : scaled(bytes, 'B'));
  const total = servers.reduce((sum, server) => sum + amount(server, 'packets'), 0);

  const per = seconds ? '/S' : '';
  const header = [
    'SERVER',
    'STATE',
    'WEIGHT',
    'SHARE',
    `PACKETS${per}`,
    'TRAFFIC',
    `REPLIES${per}`,
    'TRAFFIC',
  ];
  const rows = servers.map((server) => [
    printable(server.name === server.address ? server.name : `${server.name} (${server.address})`),
    stateText(server),
    String(server.weight),
    total > 0 ? percent(amount(server, 'packets'), total) : '-',
    rounded(amount(server, 'packets')),
    volume(amount(server, 'bytes')),
    rounded(amount(server, 'reply_packets')),
    volume(amount(server, 'reply_bytes')),
  ]);
  // With direct return the balancer sees no replies.
  const hasReplies = servers.some(({ reply_packets }) => reply_packets > 0);
  return aligned([header, ...rows].map((row) => (hasReplies ? row : row.slice(0, -2))));
}

function stateText(server: ServerStatus): string {
  const conditions = (['down', 'drained', 'no_next_hop', 'unhealthy', 'backup'] as const).filter(
    (name) => server[name],
  );
  const inUse = server.accepting && (server.backup || server.unhealthy) ? ['in use'] : [];
  return [...conditions, ...inUse].join(', ').replaceAll('_', ' ') || 'up';
}

/** Two columns of text, and then numbers. */
function aligned(rows: readonly string[][]): string[] {
  const widths = rows[0].map((_, column) =>
    rows.reduce((most, row) => Math.max(most, row[column].length), 0),
  );
  const pad = (cell: string, column: number): string =>
    column < 2 ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return rows.map((row) => `  ${row.map(pad).join('  ')}`);
}

function rounded(value: number): string {
  return grouped(Math.round(value));
}

function percent(part: number, whole: number): string {
  return `${((100 * part) / whole).toFixed(1)}%`;
}

function scaled(value: number, unit: string): string {
  const prefixes = ['', 'k', 'M', 'G', 'T', 'P', 'E'];
  const power = prefixes.findIndex((_, each) => value < 999.5 * 1000 ** each);
  return power <= 0
    ? `${Math.round(value)} ${unit}`
    : `${(value / 1000 ** power).toFixed(1)} ${prefixes[power]}${unit}`;
}
