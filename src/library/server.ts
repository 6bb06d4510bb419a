import { loadConfig } from '../config/index.js';
import { isDirectReturn, type Server, type Service } from '../config/model.js';
import { familyOf } from '../config/values/address.js';
import { eachPort } from '../config/values/ports.js';
import { datagramHeader } from '../config/service/proxy.js';
import { type CidConfig, CidGenerator } from '../quic/cid/index.js';
import type { Endpoint } from '../quic/proxy-header.js';
import { Tokens } from '../quic/token/index.js';
import { NonceFile } from './nonce-file.js';
import { type Selected, type Selection, selectServer } from './select.js';

export interface ServerOptions extends Selection {
  /** Where to keep count of nonces, so that restarts and other workers never repeat one. */
  readonly nonceFile?: string;
}

/** What one server needs from the balancer's configuration. */
export interface ServerSetup {
  readonly name: string;
  /** Absent in a service without `cid_configs`, where `cids` issues CIDs that are marked unroutable. */
  readonly sid?: Buffer;
  readonly cids: CidGenerator;
  /** All of the service's configs, for decodeCid. They hold the keys. */
  readonly cidConfigs: readonly CidConfig[];
  /** Absent in a service without `retry`. */
  readonly tokens?: Tokens;
  /** Whether clients' datagrams start with a PROXY header. */
  readonly proxyProtocol: boolean;
  /** Where the balancer's datagrams are addressed when they reach this server. */
  readonly listen: readonly Endpoint[];
}

/** What the QUIC-LB draft has a server issue while it has no config. */
const UNROUTABLE: CidConfig = {
  format: 'ietf',
  id: 7,
  encoding: 'clear',
  sidLength: 0,
  nonceLength: 15,
  extraLength: 0,
};

/** Reads the balancer's own configuration file on behalf of one of its servers. */
export async function loadServer(path: string, options: ServerOptions): Promise<ServerSetup> {
  const { config } = await loadConfig(path, { forServer: true });
  return setUpServer(selectServer(config, options ?? {}), options.nonceFile);
}

export function setUpServer({ service, server, identity }: Selected, nonceFile?: string): ServerSetup {
  const counter = nonceFile === undefined ? undefined : new NonceFile(nonceFile);
  const setup: ServerSetup = {
    name: server.name,
    sid: identity?.sid,
    cids: new CidGenerator(identity?.config ?? UNROUTABLE, identity?.sid ?? Buffer.alloc(0), counter),
    cidConfigs: service.cidConfigs,
    tokens:
      service.retry && service.protocols.includes('quic')
        ? new Tokens({ ...service.retry.token, ...(server.hostKey && { hostKeys: [server.hostKey] }) })
        : undefined,
    proxyProtocol: datagramHeader(service) !== undefined,
    listen: endpointsOf(service, server),
  };
  return hide(setup, ['cidConfigs']);
}

/** Keeps the properties that hold keys out of console.log and JSON.stringify. */
function hide<T extends object>(holder: T, names: string[]): T {
  for (const name of names) Object.defineProperty(holder, name, { enumerable: false });
  return holder;
}

/**
 * With direct return, datagrams keep the service's address; the server's own is for reaching it directly. Under `join`,
 * a client of the other family arrives at an address of the host that the configuration does not give.
 */
export function endpointsOf({ forward, listen }: Service, { address, port }: Server): Endpoint[] {
  const endpoints = listen.flatMap(eachPort);
  const own = [...new Set(endpoints.map((endpoint) => port ?? endpoint.port))].map((port) => ({
    address,
    port,
  }));
  const wildcard = familyOf(address) === 4 ? '::' : '0.0.0.0';
  if (forward === 'join' && listen.some((each) => familyOf(each.address) === familyOf(wildcard)))
    return [...own, ...own.map(({ port }) => ({ address: wildcard, port }))];
  return isDirectReturn(forward) ? [...endpoints, ...own] : own;
}
