import type { CidConfig } from '../../quic/cid/config.js';
import type { TokenFormat } from '../../quic/token/config.js';
import { familyOf, formatEndpoint, isLoopback } from '../values/address.js';
import { DEFAULTS } from '../defaults.js';
import { readHostKeys } from './host-keys.js';
import type { KeyReader } from '../read/keys.js';
import { recordsName } from './lookups.js';
import { isDirectReturn, type ForwardMode, type Listener, type Lookup, type Server } from '../model.js';
import { ListenerSet } from '../values/ports.js';
import type { Cursor } from '../read/problems.js';
import type { ServerInput } from '../schema.js';
import { ServerIds } from './server-ids.js';
import { counted, quote } from '../values/text.js';
import { BadValue } from '../values/readers.js';

/** What servers are checked against. A part that is itself faulty is left out. */
export interface ServerContext {
  readonly listen: readonly Listener[];
  readonly forward?: ForwardMode;
  readonly cidConfigs?: readonly CidConfig[];
  /** Null for a service without Retry. */
  readonly tokenFormat?: TokenFormat | null;
  readonly keys: KeyReader;
  /** Where any service listens. */
  readonly servicePorts: Pick<ListenerSet, 'find'>;
}

export function buildServers(
  inputs: readonly ServerInput[],
  context: ServerContext,
  list: Cursor,
): { servers: Server[]; lookups: Lookup[] } {
  const ids = context.cidConfigs && new ServerIds(context.cidConfigs);
  const ports = new Set(context.listen.map((each) => each.port));
  const onlyPort = ports.size === 1 ? context.listen[0].port : undefined;
  const names = new Map<string, Cursor>();
  const endpoints = new Map<string, Cursor>();
  const servers: Server[] = [];
  const lookups: Lookup[] = [];
  const withoutSid: Cursor[] = [];

  const claim = (name: string, endpoint: string, cursor: Cursor, place: Cursor): void => {
    const [twin, namesake] = [endpoints.get(endpoint), names.get(name)];
    if (twin) {
      const remedy =
        'List the server once. A list in "sid" gives it several IDs, and "weight" a larger share.';
      place.error(`${endpoint} is also the address of ${twin.reference}`, remedy);
    } else if (namesake) {
      const cause = `${quote(name)} is also the name of ${namesake.reference}`;
      cursor.at('name').error(cause, 'Give each server its own name.');
    }
    endpoints.set(endpoint, twin ?? cursor);
    names.set(name, namesake ?? cursor);
  };

  inputs.forEach((input, index) => {
    const cursor = list.at(index);
    if (!cursor.isReadable) return;
    const host = namesHosts(input, cursor) ? (input.address ?? { domain: input.srv as string }) : undefined;
    const hasSid = cursor.at('sid').isSound;
    if (!host) return void (hasSid && input.sid !== 'address' && ids?.assign(input.sid, '::', cursor));

    const { tokenFormat, keys } = context;
    const [hostKey] = tokenFormat === undefined ? [] : readHostKeys(input, tokenFormat, keys, cursor);
    const name = cursor.at('name').isSound && input.name;
    const place = cursor.at(input.srv ? 'srv' : 'address');
    const port = host.port ?? onlyPort;
    const common = {
      ...(input.group !== undefined && { group: input.group }),
      backup: input.backup ?? false,
      down: input.down ?? false,
      ...(hostKey && { hostKey }),
    };
    if ('domain' in host) {
      const lookup: Lookup = {
        name: name || recordsName(host),
        type: input.srv ? 'srv' : 'host',
        ...host,
        ...(cursor.at('family').isSound && input.family && { family: input.family === 'ipv4' ? 4 : 6 }),
        sidFromAddress: (hasSid && ids?.areByAddress(input.sid, cursor)) ?? false,
        ...(input.weight !== undefined && { weight: input.weight }),
        ...common,
      };
      lookups.push(lookup);
      if (!lookup.sidFromAddress) withoutSid.push(cursor);
      for (const { cause, remedy } of obstaclesTo(standInFor(lookup, context), {
        ...context,
        servicePorts: new ListenerSet(),
      }))
        place.error(cause, remedy);
      claim(lookup.name, recordsName({ ...host, port: input.srv ? undefined : port }), cursor, place);
      return;
    }

    const server: Server = {
      name: name || formatEndpoint(host),
      ...host,
      sids: (hasSid && ids?.assign(input.sid, host.address, cursor)) || [],
      weight: input.weight ?? DEFAULTS.weight,
      ...common,
    };
    servers.push(server);
    if (server.sids.length === 0) withoutSid.push(cursor);
    if (input.family && cursor.at('family').isSound)
      cursor.at('family').error('this chooses among the addresses of a name', 'Remove it.');
    for (const { cause, remedy } of obstaclesTo(server, context)) place.error(cause, remedy);
    claim(server.name, formatEndpoint({ address: host.address, port }), cursor, place);
  });

  if (context.cidConfigs?.length && withoutSid.length > 0) {
    const others = withoutSid.length > 1 ? ` (nor have ${counted(withoutSid.length - 1, 'other')})` : '';
    withoutSid[0].warn(`this server has no sid${others}, so a client that changes its address can lose it.`);
  }
  if ([...servers, ...lookups].every(({ down }) => down))
    list.warn('every server is down, so new connections have nowhere to go.');
  return { servers, lookups };
}

/** A server such as the lookup may find, for the checks that need no more than its family and port. */
function standInFor({ family, port }: Lookup, { listen }: ServerContext): Pick<Server, 'address' | 'port'> {
  return { address: (family ?? familyOf(listen[0]?.address ?? '')) === 4 ? '0.0.0.0' : '::', port };
}

/** Whether it has exactly one of "address" and "srv", and that is well formed. */
function namesHosts({ address, srv }: ServerInput, cursor: Cursor): boolean {
  if (!cursor.at('address').isSound || !cursor.at('srv').isSound) return false;
  if (address && srv) cursor.at('srv').error('both address and srv are given', 'Keep one of the two.');
  if (!address && !srv) cursor.at('address').error('this is missing', 'Add "address", or "srv".');
  return !address !== !srv;
}

/** Why the service could not forward to a server there. */
export function obstaclesTo(
  { address, port }: Pick<Server, 'address' | 'port'>,
  { forward, listen, servicePorts }: Pick<ServerContext, 'forward' | 'listen' | 'servicePorts'>,
): BadValue[] {
  if (forward === undefined) return [];
  const obstacles: BadValue[] = [];
  const add = (cause: string, remedy: string): void => void obstacles.push(new BadValue(cause, remedy));
  if (forward !== 'nat' && isLoopback(address))
    add(`forward ${forward} cannot reach a loopback address`, 'Use "forward": "nat".');
  if (forward === 'dnat' && listen.some((each) => familyOf(each.address) !== familyOf(address))) {
    add(
      `dnat cannot carry the service's IPv${familyOf(address) === 4 ? 6 : 4} clients to an IPv${familyOf(address)} server`,
      'Make a service for each family ("0.0.0.0:443" is every IPv4 address), or use "forward": "nat".',
    );
  }
  if (!isDirectReturn(forward)) {
    const reached = port === undefined ? listen : [{ port }];
    const [looped] = reached.flatMap((ports) => servicePorts.find({ ...ports, address }) ?? []);
    if (looped) {
      add(
        `a service listens on ${formatEndpoint(looped)}, so packets would loop`,
        "Give the server's own address or port.",
      );
    }
  } else if (port !== undefined && listen.some((each) => each.port !== port || each.lastPort)) {
    add(
      `forward ${forward} cannot change the port to ${port}`,
      'Leave the port out and have the server listen on that of the service, or use "join" or "nat".',
    );
  }
  return obstacles;
}
