// Finds a service, a server and a server ID in a configuration by what a person calls them.

import { canonicalAddress, formatEndpoint, splitEndpoint } from '../config/values/address.js';
import { possibleServers } from '../config/service/lookups.js';
import type { Config, Listener, Server, Service } from '../config/model.js';
import { portsOverlap } from '../config/values/ports.js';
import { quote } from '../config/values/text.js';
import { BadValue, readHex } from '../config/values/readers.js';
import { UsageError } from '../errors.js';
import type { CidConfig } from '../quic/cid/index.js';

const MAX_CHOICES_SHOWN = 10;

export interface Selection {
  /** The server's name or address. May be left out when `sid` tells. */
  readonly server?: string;
  /** The service's name or listen address. Needed only when several services have the server. */
  readonly service?: string;
  /** Default: the first of `cid_configs` in which the server has a SID. */
  readonly configId?: number;
  /** In hex, for a server that has several. Default: its first. */
  readonly sid?: string;
}

export interface Selected {
  readonly service: Service;
  readonly server: Server;
  /** Absent in a service without `cid_configs`. */
  readonly identity?: { readonly config: CidConfig; readonly sid: Buffer };
}

/** The services that answer to `name`; all of them without one. */
export function selectServices({ services }: Config, name?: string): readonly Service[] {
  if (name === undefined) return services;
  const found = called(name, services, (service) => service.listen);
  if (found.length === 0) throw new UsageError(`no service is called ${quote(name)}`, oneOf(services));
  return found;
}

export function selectServer(config: Config, selection: Selection): Selected {
  const sid = selection.sid === undefined ? undefined : parseHex(selection.sid, 'server ID');
  if (selection.server === undefined && !sid) {
    throw new UsageError('no server was named', 'Give its name, its address or one of its server IDs.');
  }
  const services = selectServices(config, selection.service);
  const among = (candidates: (service: Service) => readonly Server[]): Selected[] =>
    services.flatMap((service) =>
      candidates(service)
        .filter((server) => !sid || server.sids.some((id) => id.sid.equals(sid)))
        .map((server) => ({ service, server })),
    );
  const { server: text } = selection;
  const known = among((service) => (text === undefined ? service.servers : serversCalled(service, text)));
  const matches =
    known.length > 0 || text === undefined ? known : among((service) => unlisted(service, text));

  const wanted = [
    ...(selection.server === undefined ? [] : [`is called ${quote(selection.server)}`]),
    ...(sid ? [`has the server ID ${quote(sid.toString('hex'))}`] : []),
  ].join(' and ');
  if (matches.length === 0) {
    const servers = services.flatMap((service) => service.servers);
    const remedies = [
      ...(servers.length > 0 ? [oneOf(servers)] : []),
      ...(services.some(hasUnknownServers) ? ['For a server that DNS names, give its IP address.'] : []),
    ];
    throw new UsageError(`no server ${wanted}`, remedies.join(' '));
  }
  if (matches.length > 1) {
    const candidates = matches.map(
      ({ service, server }) => `${quote(server.name)} in ${quote(service.name)}`,
    );
    throw new UsageError(
      `more than one server ${wanted}`,
      `Name the server and its service: ${list(candidates)}.`,
    );
  }
  const [{ service, server }] = matches;
  return { service, server, identity: selectIdentity(service, server, selection.configId, sid) };
}

/** True of a file with lookups. A running balancer knows what they have found. */
function hasUnknownServers({ lookups = [] }: Service): boolean {
  return lookups.some(({ found }) => !found);
}

/** The servers that DNS may name at "ADDRESS", "ADDRESS:PORT" or, to choose among lookups, "NAME/ADDRESS". */
function unlisted(service: Service, text: string): Server[] {
  const slash = text.lastIndexOf('/');
  const { host, port } = splitEndpoint(text.slice(slash + 1).trim());
  const address = canonicalAddress(host);
  const isPort = port === undefined || (/^[1-9]\d*$/.test(port) && Number(port) <= 65535);
  if (!address || !isPort || !hasUnknownServers(service)) return [];
  const lookups = service.lookups?.filter((lookup) => slash < 0 || hasName(lookup, text.slice(0, slash)));
  return possibleServers({ ...service, lookups }, address, port === undefined ? undefined : Number(port));
}

/** Accepts hex in every form that conf.json does. */
export function parseHex(text: string, what: string): Buffer {
  try {
    return readHex(text);
  } catch (error) {
    if (error instanceof BadValue)
      throw new UsageError(`cannot read the ${what}: ${error.cause}`, 'Write two hex digits for each octet.');
    throw error;
  }
}

function selectIdentity(
  service: Service,
  server: Server,
  configId?: number,
  sid?: Buffer,
): Selected['identity'] {
  if (service.cidConfigs.length === 0 && configId === undefined) return undefined;
  for (const config of service.cidConfigs) {
    if (configId !== undefined && config.id !== configId) continue;
    const id = server.sids.find((id) => id.configId === config.id && (!sid || id.sid.equals(sid)));
    if (id) return { config, sid: id.sid };
  }
  const where = configId === undefined ? '' : ` in CID config ${configId}`;
  const owned = server.sids.map((id) => `${id.sid.toString('hex')} in config ${id.configId}`);
  throw new UsageError(
    `the server ${quote(server.name)} has no ${sid ? 'such ' : ''}server ID${where}`,
    owned.length > 0 ? `It has ${list(owned)}.` : 'Give it a "sid" in the configuration.',
  );
}

/** A name wins over an address, which may come with its port or without. */
export function serversCalled(service: Service, text: string): readonly Server[] {
  return called(text, service.servers, (server) => endpointsOf(service, server));
}

/** An address with no port stands for every server there, even if it is also the name of one. */
export function serversCalledOrAt(service: Service, text: string): readonly Server[] {
  return service.servers.filter(
    (server) => hasName(server, text) || isAmong(text, endpointsOf(service, server)),
  );
}

function endpointsOf({ listen }: Service, { address, port }: Server): Listener[] {
  return listen.map((listener) => (port === undefined ? { ...listener, address } : { address, port }));
}

function called<T extends { name: string }>(
  text: string,
  items: readonly T[],
  endpoints: (item: T) => readonly Listener[],
): T[] {
  const named = items.filter((item) => hasName(item, text));
  return named.length > 0 ? named : items.filter((item) => isAmong(text, endpoints(item)));
}

function hasName({ name }: { name: string }, text: string): boolean {
  return name.normalize() === text.trim().normalize();
}

function isAmong(text: string, endpoints: readonly Listener[]): boolean {
  const { host, port } = splitEndpoint(text.trim());
  const address = canonicalAddress(host);
  return endpoints.some(
    (each) =>
      each.address === address &&
      (port === undefined ||
        formatEndpoint(each).endsWith(`:${port}`) ||
        portsOverlap(each, { port: Number(port) })),
  );
}

function oneOf(items: readonly { name: string }[]): string {
  return `Choose one of ${list([...new Set(items.map(({ name }) => quote(name)))])}.`;
}

function list(choices: readonly string[]): string {
  const more = choices.length - MAX_CHOICES_SHOWN;
  return choices.slice(0, MAX_CHOICES_SHOWN).join(', ') + (more > 0 ? ` and ${more} more` : '');
}
