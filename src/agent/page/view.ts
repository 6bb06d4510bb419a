// What the status page shows of a snapshot. Pure.

import type { BalancerStatus, Counts, ServerStatus, ServiceStatus } from '../../balancer/observe/status.js';
import type { TableStatus } from '../../balancer/observe/tables.js';
import { percent, scaled, serviceWarnings, stateText } from '../../balancer/observe/wording.js';
import { grouped } from '../../config/values/text.js';
import { dropsOf, inAll, keyOf } from './counters.js';
import { tag, type Tag } from './tag.js';
import type { History } from './history.js';
import { DROP_MEANINGS } from './meanings.js';
import { graph, latest, paged, table } from './widgets.js';

/** What the page knows beside the snapshot. */
export interface Viewer {
  readonly history: History;
  readonly filter: string;
  readonly pages: ReadonlyMap<string, number>;
}

const SERVICES_A_PAGE = 20;
const SERVERS_A_PAGE = 50;

const TONES = ['bad', 'paused', 'spare', 'good'] as const;

function toneOf(server: ServerStatus): (typeof TONES)[number] {
  if (['unhealthy', 'silent', 'no_next_hop'].includes(server.state)) return 'bad';
  if (server.accepting) return 'good';
  return server.state === 'backup' ? 'spare' : 'paused';
}

export function view(status: BalancerStatus, viewer: Viewer): Tag[] {
  const filter = viewer.filter.trim().toLowerCase();
  const matches = (...texts: (string | null)[]): boolean =>
    texts.some((text) => text?.toLowerCase().includes(filter));
  const matching = status.services.flatMap((service) => {
    const whole = matches(service.name, ...service.listen);
    const servers = service.servers.filter(
      (server) =>
        whole || matches(server.name, server.address, server.group, server.origin, stateText(server)),
    );
    return whole || servers.length > 0 ? [{ service, servers }] : [];
  });
  const paging = { key: keyOf(), noun: 'services', size: SERVICES_A_PAGE };
  const [shown, more] = paged(matching, paging, viewer.pages);
  const strays = dropTable(status.other.drops, '', viewer);
  const links = status.interfaces.map(({ name, mode }) => `${name} (${mode})`).join(', ');
  return [
    tag('p.note', `${links} · ${status.config_file}, generation ${status.generation}`),
    ...shown.map(({ service, servers }) => serviceSection(service, servers, viewer)),
    matching.length === 0 && tag('section', tag('p', 'No service or server matches the filter.')),
    more,
    strays && tag('section', [tag('h2', 'Not for any service'), strays]),
    tag('section', [tag('h2', 'State tables'), tag('div.tiles', status.tables.map(tableTile))]),
  ].filter((part) => part !== false);
}

function serviceSection(service: ServiceStatus, servers: readonly ServerStatus[], viewer: Viewer): Tag {
  const tile = (title: string, counter: string): Tag => {
    const rates = viewer.history.rates(keyOf('total', service.name, counter));
    return tag(`div.tile.${counter}`, [tag('small', title), tag('b', latest(rates)), graph(rates)]);
  };
  const { retry } = service;
  const facts = [service.listen.join(', '), service.forward];
  if (service.tcp) facts.push(service.protocols.map((name) => name.toUpperCase()).join(' and '));
  if (retry)
    facts.push(`Retry ${retry.active ? 'active' : 'inactive'}${retry.mode === 'auto' ? ' (auto)' : ''}`);
  const paging = { key: keyOf(service.name), noun: 'servers', size: SERVERS_A_PAGE };
  // In a list that is cut short, those that need attention must be on the first page.
  const urgency = (server: ServerStatus): number => TONES.indexOf(toneOf(server));
  const ordered =
    servers.length > SERVERS_A_PAGE ? servers.toSorted((a, b) => urgency(a) - urgency(b)) : servers;
  const [shown, more] = paged(ordered, paging, viewer.pages);
  return tag('section', [
    tag('header', [tag('h2', service.name), tag('span.note', facts.join(' · ')), census(service.servers)]),
    ...serviceWarnings(service).map((text) => tag('p.warning', `Warning: ${text}`)),
    tag('div.tiles', [
      tile('Packets/s forwarded', 'forwarded'),
      service.forward !== 'join' && tile('New flows/s', 'flows'),
      retry && tile('Retries/s', 'retries'),
      tile('Drops/s', 'dropped'),
    ]),
    serverTable(service, shown, viewer),
    more,
    dropTable(dropsOf(service), service.name, viewer),
  ]);
}

/** How many servers are in each state. */
function census(servers: readonly ServerStatus[]): Tag {
  const states = new Map<string, ServerStatus[]>();
  for (const server of servers)
    if (!states.get(server.state)?.push(server)) states.set(server.state, [server]);
  const badges = [...states].map(([state, those]) =>
    tag(`span.state.${toneOf(those[0])}`, `${grouped(those.length)} ${state.replaceAll('_', ' ')}`),
  );
  return tag('span.census', badges);
}

function reasonOf(server: ServerStatus): string {
  const { leaving, down, drained, drained_itself, no_next_hop, silence, starting, backup, health } = server;
  const since = health ? `, since ${health.since.slice(0, 19).replace('T', ' ')} UTC` : '';
  const reasons = [
    leaving && 'it has left DNS, and is removed once idle',
    down && 'the configuration says so',
    drained && `by quiclb-xdp ${drained_itself ? 'join --drain on it' : 'drain'}; it keeps its connections`,
    no_next_hop && 'it has no route, or does not answer ARP or NDP',
    silence?.message,
    starting && 'it has yet to pass its checks, or to gain its full share',
    health && health.verdict !== 'healthy' && health.message + since,
  ].filter(Boolean);
  return reasons.join('; ') || (backup ? 'for when no other server can' : '');
}

function serverTable(service: ServiceStatus, servers: readonly ServerStatus[], { history }: Viewer): Tag {
  const rates = ({ name }: ServerStatus, counter: string): readonly number[] =>
    history.rates(keyOf('server', service.name, name, counter));
  const bits = (server: ServerStatus, counter: string): string =>
    latest(rates(server, counter), (rate) => scaled(rate, 'bit/s'));
  const peak = servers.reduce((most, server) => Math.max(most, ...rates(server, 'packets')), 0);
  const seesReplies =
    ['nat', 'dnat'].includes(service.forward) ||
    service.servers.some((server) => inAll(server, 'reply_packets') > 0);
  const details = ({ name, address, group, origin }: ServerStatus): string =>
    [name !== address && address, origin, group && `group ${group}`].filter(Boolean).join(' · ');
  const number = '.number.wide';
  return table<ServerStatus>(
    'servers',
    [
      { title: 'Server', cell: (server) => [tag('b', server.name), tag('small', details(server))] },
      {
        title: 'State',
        cell: (server) => [
          tag(`span.state.${toneOf(server)}`, stateText(server)),
          tag('small', reasonOf(server)),
        ],
      },
      { title: 'Weight', style: number, cell: ({ weight }) => String(weight) },
      {
        title: 'Packets/s',
        style: '.number',
        cell: (server) => [latest(rates(server, 'packets')), graph(rates(server, 'packets'), peak)],
      },
      { title: 'To it', style: number, cell: (server) => bits(server, 'bits') },
      seesReplies && { title: 'From it', style: number, cell: (server) => bits(server, 'replyBits') },
      service.forward !== 'join' && {
        title: 'Flows',
        style: number,
        cell: (server) => grouped(inAll(server, 'flows')),
      },
    ],
    servers,
  );
}

/** Only what has ever happened, the most frequent first. */
function dropTable(drops: Counts, service: string, { history }: Viewer): Tag | false {
  const reasons = Object.keys(drops).filter((reason) => drops[reason] > 0);
  const rates = (reason: string): readonly number[] => history.rates(keyOf('drop', service, reason));
  if (reasons.length === 0) return false;
  return table<string>(
    'drops',
    [
      { title: 'Dropped as', cell: (reason) => [tag('b', reason), tag('small', DROP_MEANINGS[reason])] },
      {
        title: 'Packets/s',
        style: '.number',
        cell: (reason) => [latest(rates(reason)), graph(rates(reason))],
      },
      { title: 'In all', style: '.number', cell: (reason) => grouped(drops[reason]) },
    ],
    reasons.sort((a, b) => drops[b] - drops[a]),
  );
}

function tableTile({ name, used, capacity }: TableStatus): Tag {
  return tag('div.tile', [
    tag('small', name),
    tag('b', percent(used, capacity)),
    tag('progress', [], { value: String(used), max: String(capacity), 'aria-label': name }),
    tag('small', `${grouped(used)} of ${grouped(capacity)}`),
  ]);
}
