// A service's "routes": their fields in conf.json, what they mean, and the way back.

import type * as z from 'zod';
import { DEFAULTS } from '../defaults.js';
import { field, list, name as groupName, object, oneOrMore } from '../read/fields.js';
import { LIMITS } from '../limits.js';
import {
  canSplice,
  routesTcp,
  type ForwardMode,
  type Probe,
  type Route,
  type Routing,
  type Service,
} from '../model.js';
import type { Cursor } from '../read/problems.js';
import { suggest } from '../read/suggest.js';
import { printable, quote } from '../values/text.js';
import { asHostName, readProtocol, readText } from '../values/tls-names.js';
import { BadValue } from '../values/readers.js';

/** Matches every connection, with a name or without. */
export const ANY_NAME = '*';

/** As in nginx, ".example.com" stands for the name itself and all below it. */
function readPatterns(value: unknown): string[] {
  const text = readText(value, 'example.com').slice(0, 1024).normalize('NFKC');
  if (text === ANY_NAME) return [ANY_NAME];
  const prefix = /^\*?\./.exec(text)?.[0] ?? '';
  const name = asHostName(text.slice(prefix.length));
  if (name !== undefined) return prefix === '.' ? [name, `*.${name}`] : [prefix + name];
  throw new BadValue(
    'this is not a host name, or a wildcard for the start of one',
    'Write "example.com" or "*.example.com", and several as a list: no address, scheme, port or regular expression.',
  );
}

const route = object({
  server_name: oneOrMore(field({ type: 'string' }, readPatterns), 1, LIMITS.routeNames)
    .optional()
    .describe('A name such as "example.com" or "*.example.com", or a list of them. Default: any.'),
  alpn: oneOrMore(field({ type: 'string' }, readProtocol), 1, LIMITS.routeProtocols)
    .optional()
    .describe('Only clients that offer this protocol, or one of these. Default: any.'),
  group: groupName.optional().describe('The servers to go to. Default: those without a group.'),
});

export const routeList = list(route, 0, LIMITS.routes);

type RouteInput = z.output<typeof route>;

/** Of a service. */
interface RoutingInput {
  readonly routes?: readonly RouteInput[];
  readonly protocols?: readonly string[];
  readonly without_agent?: Routing['withoutAgent'];
  readonly servers: readonly { group?: string }[];
}

export function buildRouting(
  input: RoutingInput,
  forward: ForwardMode | undefined,
  service: Cursor,
): Routing | undefined {
  if (!service.at('routes').isSound) return undefined;
  const routes = (input.routes ?? []).map((each, index) => buildRoute(each, service.at('routes', index)));
  checkOverlaps(routes, service.at('routes'));
  if (service.at('servers').isSound) checkGroups(routes, input.servers, service);
  if (routes.length > 0 && service.at('protocols').isSound && service.at('servers').isSound)
    checkProtocols(input, forward, service);
  if (routes.length > 0) return { routes, withoutAgent: input.without_agent ?? DEFAULTS.routesWithoutAgent };
  if (input.without_agent && service.at('without_agent').isSound)
    service
      .at('without_agent')
      .warn('this has no effect without "routes". "retry" has a setting of its own.');
  return undefined;
}

function buildRoute({ server_name: patterns, alpn = [], group }: RouteInput, cursor: Cursor): Route {
  if (!patterns && alpn.length === 0)
    cursor.error('this route has nothing to match', 'Add "server_name" or "alpn". The name "*" matches all.');
  return {
    serverNames: patterns ? [...new Set(patterns.flat())] : [ANY_NAME],
    alpn: [...new Set(alpn)],
    ...(group !== undefined && { group }),
  };
}

function checkOverlaps(routes: readonly Route[], cursor: Cursor): void {
  const taken = new Map<string, number>();
  routes.forEach(({ serverNames, alpn }, index) => {
    const matches = serverNames.flatMap((name) =>
      alpn.length > 0 ? alpn.map((each) => `${name} ${each}`) : name,
    );
    const repeated = matches.find((match) => taken.has(match));
    for (const match of matches) taken.set(match, taken.get(match) ?? index);
    if (repeated === undefined) return;
    const earlier = cursor.at(taken.get(repeated) as number).reference;
    cursor
      .at(index)
      .error(`${quote(repeated)} is also matched by ${earlier}`, 'Keep it in one of the two routes.');
  });
}

function checkGroups(routes: readonly Route[], servers: RoutingInput['servers'], service: Cursor): void {
  const groups = new Set(servers.map(({ group }) => group));
  routes.forEach(({ group }, index) => {
    if (groups.has(group)) return;
    const cursor = service.at('routes', index);
    if (group === undefined)
      return cursor.error('this route names no group, and every server is in one', 'Add "group".');
    const likely = suggest(group, [...groups].filter((each) => each !== undefined).slice(0, 100));
    const remedy = likely ? `Did you mean ${quote(likely)}?` : 'Give some servers this "group".';
    cursor.at('group').error(`no server is in the group ${quote(group)}`, remedy);
  });

  const accountedFor = new Set(routes.map(({ group }) => group));
  servers.forEach(({ group }, index) => {
    if (group === undefined || accountedFor.has(group)) return;
    accountedFor.add(group);
    service
      .at('servers', index, 'group')
      .warn('no route leads to this group, so it gets no new connections.');
  });
}

function checkProtocols(
  { protocols = DEFAULTS.protocols, servers }: RoutingInput,
  forward: ForwardMode | undefined,
  service: Cursor,
): void {
  if (protocols.includes('udp'))
    return service
      .at('routes')
      .error('plain UDP has no name to be routed by', 'Give it a service of its own, or remove the routes.');
  if (!forward || canSplice(forward)) return;
  if (!protocols.includes('quic'))
    service
      .at('routes')
      .error(
        `with ${forward}, only QUIC can be routed by name`,
        'Use nat, dnat or join, or remove the routes.',
      );
  else if (protocols.includes('tcp') && servers.every(({ group }) => group !== undefined))
    service
      .at('protocols')
      .warn('TCP goes to the servers without a group, and there are none, so it is dropped.');
}

/** What stands for a route in status, metrics and traces. No two routes of a service have the same. */
export function routeName({ serverNames, alpn }: Route): string {
  return [serverNames[0], ...alpn.slice(0, 1)].join(' ');
}

/** A group's servers may refuse any name but their own, so they are probed as their first route's clients. */
export function probeOfGroup(probe: Probe, { routing }: Service, group: string | undefined): Probe {
  if (group === undefined || (probe.type !== 'handshake' && probe.type !== 'http')) return probe;
  const routes = routing?.routes.filter((each) => each.group === group) ?? [];
  const isExact = (name: string): boolean => !name.startsWith('*');
  const route = routes.find(({ serverNames }) => serverNames.some(isExact)) ?? routes.at(0);
  const serverName = route?.serverNames.find(isExact) ?? probe.serverName;
  const alpn = probe.type === 'handshake' && route && route.alpn.length > 0 && { alpn: route.alpn };
  return { ...probe, serverName, ...alpn };
}

export function routeJson({ serverNames, alpn, group }: Route): object {
  return {
    server_name: serverNames,
    ...(alpn.length > 0 && { alpn }),
    ...(group !== undefined && { group }),
  };
}

/** The lines of `check`, each with its label. */
export function describeRouting(service: Service): [string, string][] {
  const { routing, servers, lookups = [], protocols, forward } = service;
  if (!routing) return [];
  const ungrouped = 'the servers without a group';
  const hasUngrouped = [...servers, ...lookups].some(({ group }) => group === undefined);
  const fallback = hasUngrouped ? `go to ${ungrouped}` : 'are dropped';
  const tcp: [string, string] = [
    'TCP',
    routesTcp(service)
      ? `is routed by name too; connections without TLS ${hasUngrouped ? fallback : 'are reset'}`
      : `connections ${fallback}, whatever their name: ${forward} cannot route TCP by name`,
  ];
  return [
    ...routing.routes.map(({ serverNames, alpn, group }): [string, string] => {
      const narrowed = alpn.length > 0 ? ` with ${alpn.join(' or ')}` : '';
      const target = group === undefined ? ungrouped : `group ${printable(group)}`;
      return ['route', `${serverNames.join(', ')}${narrowed} to ${target}`];
    }),
    ['no route', `connections ${fallback}`],
    ['no agent', `new connections ${routing.withoutAgent === 'drop' ? 'wait for it' : fallback}`],
    ...(protocols.includes('tcp') ? [tcp] : []),
  ];
}
