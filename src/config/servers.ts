import type { CidConfig } from '../quic/cid/config.js';
import { familyOf, formatEndpoint, isLoopback } from './address.js';
import { DEFAULTS } from './defaults.js';
import type { Endpoint, ForwardMode, Server } from './model.js';
import type { Cursor } from './problems.js';
import type { ServerInput } from './schema.js';
import { ServerIds } from './server-ids.js';
import { counted, quote } from './text.js';

/** What servers are checked against. A part that is itself faulty is left out. */
export interface ServerContext {
  readonly listen: readonly Endpoint[];
  readonly forward?: ForwardMode;
  readonly cidConfigs?: readonly CidConfig[];
  /** The ports on which any service listens, by address. */
  readonly servicePorts: ReadonlyMap<string, ReadonlyMap<number, unknown>>;
}

export function buildServers(inputs: readonly ServerInput[], context: ServerContext, list: Cursor): Server[] {
  const ids = context.cidConfigs && new ServerIds(context.cidConfigs);
  const ports = new Set(context.listen.map((each) => each.port));
  const families = new Set(context.listen.map((each) => familyOf(each.address)));
  const onlyPort = ports.size === 1 ? context.listen[0].port : undefined;
  const names = new Map<string, Cursor>();
  const endpoints = new Map<string, Cursor>();
  const servers: Server[] = [];
  const withoutSid: Cursor[] = [];

  inputs.forEach((input, index) => {
    const cursor = list.at(index);
    if (!cursor.isReadable) return;
    const hasAddress = cursor.at('address').isSound;
    const sids =
      cursor.at('sid').isSound && ids?.assign(input.sid, hasAddress ? input.address.address : '::', cursor);
    if (!hasAddress) return;
    const server: Server = {
      name: (cursor.at('name').isSound && input.name) || formatEndpoint(input.address),
      ...input.address,
      sids: sids || [],
      weight: input.weight ?? DEFAULTS.weight,
      backup: input.backup ?? false,
      down: input.down ?? false,
    };
    servers.push(server);
    if (server.sids.length === 0) withoutSid.push(cursor);
    checkReachable(server, context, ports, families, cursor.at('address'));

    const endpoint = formatEndpoint({ address: server.address, port: server.port ?? onlyPort });
    const [twin, namesake] = [endpoints.get(endpoint), names.get(server.name)];
    if (twin) {
      const remedy =
        'List the server once. A list in "sid" gives it several IDs, and "weight" a larger share.';
      cursor.at('address').error(`${endpoint} is also the address of ${twin.reference}`, remedy);
    } else if (namesake) {
      const cause = `${quote(server.name)} is also the name of ${namesake.reference}`;
      cursor.at('name').error(cause, 'Give each server its own name.');
    }
    endpoints.set(endpoint, twin ?? cursor);
    names.set(server.name, namesake ?? cursor);
  });

  if (context.cidConfigs?.length && withoutSid.length > 0) {
    const others = withoutSid.length > 1 ? ` (nor have ${counted(withoutSid.length - 1, 'other')})` : '';
    withoutSid[0].warn(`this server has no sid${others}, so a client that changes its address can lose it.`);
  }
  if (servers.every((server) => server.down))
    list.warn('every server is down, so new connections have nowhere to go.');
  return servers;
}

function checkReachable(
  { address, port }: Server,
  { forward, servicePorts }: ServerContext,
  ports: ReadonlySet<number>,
  families: ReadonlySet<number>,
  cursor: Cursor,
): void {
  if (forward === undefined) return;
  if (forward !== 'nat' && isLoopback(address)) {
    cursor.error(`forward ${forward} cannot reach a loopback address`, 'Use "forward": "nat".');
  }
  if (forward === 'dnat' && families.has(familyOf(address) === 4 ? 6 : 4)) {
    cursor.error(
      `dnat cannot carry the service's IPv${familyOf(address) === 4 ? 6 : 4} clients to an IPv${familyOf(address)} server`,
      'Make a service for each family ("0.0.0.0:443" is every IPv4 address), or use "forward": "nat".',
    );
  }
  if (forward === 'nat' || forward === 'dnat') {
    const taken = servicePorts.get(address);
    const looped = taken && (port === undefined ? [...ports] : [port]).find((each) => taken.has(each));
    if (looped) {
      cursor.error(
        `a service listens on ${formatEndpoint({ address, port: looped })}, so packets would loop`,
        "Give the server's own address or port.",
      );
    }
  } else if (port !== undefined && ports.size > (ports.has(port) ? 1 : 0)) {
    cursor.error(
      `forward ${forward} cannot change the port to ${port}`,
      'Leave the port out and have the server listen on that of the service, or use "nat" or "dnat".',
    );
  }
}
