// A snapshot as text for a terminal: totals, or rates since an earlier snapshot.

import type { FileState } from '../../balancer/commands/pending.js';
import { totalReclaimed } from '../../balancer/observe/counters.js';
import { tcpSideOf } from '../../balancer/observe/protocols.js';
import type { BalancerStatus, Counts, ServerStatus, ServiceStatus } from '../../balancer/observe/status.js';
import { percent, rate, scaled, serviceWarnings, stateText } from '../../balancer/observe/wording.js';
import { translates } from '../../config/model.js';
import { grouped, printable } from '../../config/values/text.js';
import { healthLines } from './health.js';
import { layOut, line, type Line } from '../terminal/layout.js';

export interface Earlier {
  readonly status: BalancerStatus;
  readonly secondsAgo: number;
}

/** What `status` adds to a snapshot. The agent has no time to read the file at each request. */
export interface Remarks {
  readonly config_state: FileState;
}

const LOSSES = {
  relay: 'frames did not reach the tc relay',
  agent: 'datagrams did not reach the agent',
  socket: 'Retries were not sent by the device',
};

const FILE_NOTES: Partial<Record<FileState, string>> = {
  edited: 'the file has been edited, and not reloaded. See: quiclb-xdp reload --dry-run',
  invalid: 'the file is no longer valid, so a restart would fail. See: quiclb-xdp reload --dry-run',
};

export function statusText(
  status: BalancerStatus & Partial<Remarks>,
  earlier?: Earlier,
  width = Infinity,
): string {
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
    ...status.services.flatMap((service) =>
      serviceBlocks(service, status, seconds, before.get(service.name)),
    ),
    ...(other.length > 0 ? [['not for any service', ...other]] : []),
  ];
  return blocks.map((lines) => lines.flatMap((each) => layOut(each, width)).join('\n')).join('\n\n');
}

function heading(status: BalancerStatus & Partial<Remarks>): string[] {
  const warnings = [FILE_NOTES[status.config_state ?? 'unknown'] ?? [], status.warnings ?? []].flat();
  const interfaces = status.interfaces.map(
    ({ name, mode, implicit }) => `${name} (${mode}${implicit ? ', for servers on this host' : ''})`,
  );
  const tables = status.tables.map(({ name, used, capacity }) => `${name} ${percent(used, capacity)}`);
  return [
    `balancer on ${interfaces.join(', ')}`,
    line('config', `${status.config_file}, generation ${status.generation}`),
    line('agent', status.agent_running ? 'running' : 'not running: no Retry, health checks or metrics'),
    ...status.handoffs
      .filter(({ lost }) => lost > 0)
      .map(({ to, lost, handed }) => line('lost', `${grouped(lost)} of ${grouped(handed)} ${LOSSES[to]}`)),
    line('tables', `${tables.join(', ')} of ${grouped(status.tables[0].capacity)} entries`),
    ...warnings.map((text) => line('warning', text)),
  ];
}

/** A block for each protocol. What they share stands in the first. */
function serviceBlocks(
  service: ServiceStatus,
  status: BalancerStatus,
  seconds?: number,
  before?: ServiceStatus,
): Line[][] {
  const listen = service.listen.join(', ');
  const title = `service ${service.name}${listen === service.name ? '' : ` on ${listen}`}, ${service.forward}`;
  const [tcp, tcpBefore] = [tcpSideOf(service), before && tcpSideOf(before)];
  if (!tcp) return [[title, ...serviceLines(service, status, seconds, before)]];
  if (service.protocols.length === 1)
    return [[`${title}: TCP`, ...serviceLines(tcp, status, seconds, tcpBefore)]];
  return [
    [`${title}: ${service.protocols[0].toUpperCase()}`, ...serviceLines(service, status, seconds, before)],
    [
      `service ${service.name}: TCP`,
      ...serverTable(tcp, seconds, tcpBefore, false),
      ...packetLines(tcp, seconds, tcpBefore),
    ],
  ];
}

function serviceLines(
  service: ServiceStatus,
  { agent_running }: BalancerStatus,
  seconds?: number,
  before?: ServiceStatus,
): Line[] {
  const counts = (label: string, pick: (of: ServiceStatus) => Counts | undefined): string[] =>
    countsLine(label, pick(service) ?? {}, seconds, before && pick(before));
  return [
    ...serverTable(service, seconds, before),
    ...healthLines(service.servers).map((text, index) => line(index === 0 ? 'health' : '', text)),
    ...serviceWarnings(service).map((text) => line('warning', text)),
    ...packetLines(service, seconds, before),
    ...retryLine(service, agent_running),
    ...counts('  handled', ({ retry }) => retry?.outcomes),
    ...counts('  dropped', ({ retry }) => retry?.drops),
    ...counts('routed', routedConnections),
    ...counts('not routed', ({ routing }) => routing?.drops),
  ];
}

function packetLines(service: ServiceStatus, seconds?: number, before?: ServiceStatus): string[] {
  const counts = (label: string, pick: (of: ServiceStatus) => Counts): string[] =>
    countsLine(label, pick(service), seconds, before && pick(before));
  return [
    ...counts('forwarded', ({ outcomes }) => named(outcomes, 'forward_')),
    ...counts('passed', ({ outcomes }) => named(outcomes, 'pass_')),
    ...counts('to agent', ({ outcomes }) => named(outcomes, 'agent_')),
    ...counts('dropped', ({ drops }) => drops),
    ...counts('events', ({ events }) => events),
  ];
}

/** No route's name has brackets. */
function routedConnections({ routing }: ServiceStatus): Counts {
  if (!routing) return {};
  const byRoute = routing.routes.map(({ name, connections }) => [name, connections]);
  return { ...Object.fromEntries(byRoute), '(no route)': routing.unmatched };
}

function retryLine({ retry, protocols }: ServiceStatus, agentRuns: boolean): string[] {
  if (!retry) return [];
  const notes = [
    retry.mode === 'auto' ? `auto, now ${retry.active ? 'active' : 'inactive'}` : retry.mode,
    ...(retry.mode === retry.configured_mode ? [] : [`switched from ${retry.configured_mode}`]),
    ...(protocols.includes('quic') ? [`${retry.token_format} tokens`] : []),
    ...(retry.tcp ? ['SYN cookies'] : []),
  ];
  const fate = retry.without_agent === 'drop' ? 'dropped' : 'forwarded unchecked';
  const withoutAgent = agentRuns
    ? ''
    : `; with no agent, ${retry.tcp ? 'new connections' : 'Initials'} that need it are ${fate}`;
  return [line('retry', notes.join(', ') + withoutAgent)];
}

/** Those with the prefix, without it. */
function named(counts: Counts, prefix: string): Counts {
  const matching = Object.entries(counts).filter(([name]) => name.startsWith(prefix));
  return Object.fromEntries(matching.map(([name, count]) => [name.slice(prefix.length), count]));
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

function serverTable(
  { servers, forward }: ServiceStatus,
  seconds?: number,
  before?: ServiceStatus,
  showsReclaimed = true,
): Line[] {
  const earlier = new Map(before?.servers.map((server) => [server.name, server]));
  const amount = (
    server: ServerStatus,
    field: 'packets' | 'bytes' | 'reply_packets' | 'reply_bytes',
  ): number => (seconds ? rate(server[field], earlier.get(server.name)?.[field], seconds) : server[field]);
  const volume = (bytes: number): string => (seconds ? scaled(8 * bytes, 'bit/s') : scaled(bytes, 'B'));
  const total = servers.reduce((sum, server) => sum + amount(server, 'packets'), 0);

  // How many idle flows gave way, and for how many milliseconds they had been idle in all.
  const reclaimed = ({ name, reclaimed: now }: ServerStatus): [count: number, idleMs: number] => {
    const then = earlier.get(name)?.reclaimed;
    if (!seconds) return [totalReclaimed(now), now.idle_ms];
    return [
      rate(totalReclaimed(now), then && totalReclaimed(then), seconds),
      rate(now.idle_ms, then?.idle_ms, seconds),
    ];
  };
  const meanIdle = ([count, idleMs]: [number, number]): string =>
    count > 0 ? `${rounded(idleMs / count / 1000)} s` : '-';

  // With direct return the balancer sees no replies.
  const hasReplies = servers.some(({ reply_packets }) => reply_packets > 0);
  const hasReclaimed = showsReclaimed && servers.some((server) => totalReclaimed(server.reclaimed) > 0);
  const per = seconds ? '/S' : '';
  const columns: [title: string, cell: (server: ServerStatus) => string, isShown?: boolean][] = [
    ['SERVER', ({ name, address }) => printable(name === address ? name : `${name} (${address})`)],
    ['STATE', stateText],
    ['GROUP', ({ group }) => printable(group ?? '-'), servers.some(({ group }) => group)],
    ['WEIGHT', ({ weight }) => String(weight)],
    ['SHARE', (server) => (total > 0 ? percent(amount(server, 'packets'), total) : '-')],
    [`PACKETS${per}`, (server) => rounded(amount(server, 'packets'))],
    ['TRAFFIC', (server) => volume(amount(server, 'bytes'))],
    [`REPLIES${per}`, (server) => rounded(amount(server, 'reply_packets')), hasReplies],
    ['TRAFFIC', (server) => volume(amount(server, 'reply_bytes')), hasReplies],
    ['FLOWS', ({ flows }) => grouped(flows ?? 0), servers.every(({ flows }) => flows !== null)],
    ['PORTS', ({ ports }) => grouped(ports), translates(forward)],
    [`EVICTED${per}`, (server) => rounded(reclaimed(server)[0]), hasReclaimed],
    ['IDLE', (server) => meanIdle(reclaimed(server)), hasReclaimed],
  ];
  const shown = columns.filter(([, , isShown = true]) => isShown);
  const rows = servers.map((server) => shown.map(([, cell]) => cell(server)));
  return [[shown.map(([title]) => title), ...rows]];
}

function rounded(value: number): string {
  return grouped(Math.round(value));
}
