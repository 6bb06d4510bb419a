// Our program, set up for each path that is timed.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import type { Balancer } from '../src/balancer/balancer.js';
import { NO_SERVICE, serviceCounts } from '../src/balancer/observe/counters.js';
import { tableUse } from '../src/balancer/observe/tables.js';
import { formatEndpoint } from '../src/config/values/address.js';
import { DEFAULTS } from '../src/config/defaults.js';
import { RetryCids } from '../src/quic/retry-cids.js';
import { KEY as JOIN_KEY } from '../testbed/join-frames.js';
import { loadOnMadeUpHost, type MadeUpHost } from '../testbed/kernel-balancer.js';
import { Driver } from './driver.js';
import {
  Clients,
  PORT,
  scatteredSubnet,
  serverAddress,
  SERVERS,
  VIP,
  type Cids,
  type Shape,
} from './traffic.js';
import { prepare, samplesNeeded, type Contender, type Traffic } from './workload.js';

export interface Path extends Traffic {
  cid?: 'clear' | 'single-pass' | 'four-pass' | 'random';
  forward?: string;
  /** Leaves `nat_source` out, so that each server has the ports of one address. */
  fewPorts?: boolean;
  /** The number of the first flow, so that two drivers can have flows of their own. */
  firstFlow?: number;
  services?: number;
  servers?: number;
  /** Leaves out the services of the other paths, whose code then is not loaded. */
  alone?: boolean;
  /** Adds services and VLANs that turn every feature on, and that the traffic does not use. */
  everyFeature?: boolean;
  /** How many prefixes are denied. IPv6 only: each client has a /64 of its own among them, so lookups miss the cache. */
  denied?: number;
  /** More settings for the service. */
  settings?: object;
}

const KEY = '8f95f09245765f80256934e50c66207f';
const CID_CONFIGS = {
  clear: { sid_len: 2, nonce_len: 6 },
  'single-pass': { sid_len: 2, nonce_len: 14, key: KEY },
  // The SID is the longer field, so decoding takes all four passes.
  'four-pass': { sid_len: 5, nonce_len: 4, key: KEY },
};
const RANDOM_CID_LENGTH = 8;
const NAT_SOURCE = { 4: '192.0.2.128/28', 6: '2001:db8:1::10/124' };

/** The clients have the even subnets. */
function deniedPrefix(n: number): string {
  const subnet = scatteredSubnet(2 * n + 1);
  return `2001:db8:${(subnet >>> 16).toString(16)}:${(subnet & 0xffff).toString(16)}::/64`;
}

function serviceOf(family: 4 | 6, index: number, path: Partial<Path>): object {
  const { cid = 'clear', forward = 'ipip', servers = SERVERS, tcp, denied, settings } = path;
  const config = cid === 'random' ? undefined : { conf_id: 0, ...CID_CONFIGS[cid] };
  return {
    listen: formatEndpoint({ address: VIP[family], port: PORT + index }),
    forward,
    tunnel: forward === 'join' ? { key: JOIN_KEY } : undefined,
    protocols: tcp ? ['quic', 'tcp'] : undefined,
    deny: denied && Array.from({ length: denied }, (_, n) => deniedPrefix(n)),
    cid_configs: config && [config],
    servers: Array.from({ length: servers }, (_, n) => ({
      address: serverAddress(family, n + 1),
      sid: config && (n + 1).toString(16).padStart(2 * config.sid_len, '0'),
    })),
    ...settings,
  };
}

/** One service alone would flatter a balancer, so each serves these too. */
const OTHER_PATHS: Partial<Path>[] = [
  {},
  { cid: 'single-pass' },
  { cid: 'four-pass' },
  { cid: 'random' },
  { tcp: true },
  { forward: 'nat' },
  { forward: 'join', tcp: true },
];

export function loadPath({ family }: Shape, path: Path): Balancer {
  const retry = { mode: 'active', token_format: 'no-shared-state' };
  const others: Partial<Path>[] = path.everyFeature
    ? [
        { forward: 'nat', cid: 'single-pass', settings: { proxy_protocol: true, retry } },
        { forward: 'dnat', cid: 'four-pass' },
        { forward: 'l2', tcp: true },
        { forward: 'gue' },
      ]
    : [];
  const all = [...Array<Path>(path.services ?? 1).fill(path), ...(path.alone ? [] : OTHER_PATHS), ...others];
  const host: MadeUpHost = path.everyFeature ? { links: [{ vlans: [7] }, { native: false }] } : {};
  const conf = {
    table_size: Math.max(DEFAULTS.tableSize, 2 ** Math.ceil(Math.log2(path.flows))),
    nat_source: path.forward === 'nat' && !path.fewPorts ? NAT_SOURCE[family] : undefined,
    services: all.map((each, index) => serviceOf(family, index, each)),
  };
  return loadOnMadeUpHost(conf, host);
}

function issueCids({ config }: Balancer, flows: number, serverOf: (flow: number) => number): Cids {
  const [{ cidConfigs, servers }] = config.services;
  if (cidConfigs.length === 0)
    return { length: RANDOM_CID_LENGTH, octets: randomBytes(flows * RANDOM_CID_LENGTH) };
  const sources = servers.map(({ sids }) => new RetryCids(cidConfigs[0], sids[0].sid));
  const cid = Buffer.alloc(20);
  const length = sources[0].writeNext(cid);
  const octets = Buffer.alloc(flows * length);
  for (let flow = 0; flow < flows; flow++) {
    sources[serverOf(flow) - 1].writeNext(cid);
    cid.copy(octets, flow * length, 0, length);
  }
  return { length, octets };
}

function expectedOutcomes({ pattern, cid, tcp, forward }: Path): string[] {
  if (pattern === 'reply') return ['forward_reply'];
  if (pattern === 'not ours') return ['pass_other'];
  if (pattern === 'new') return ['forward_hash'];
  if (forward === 'join' && (cid === 'random' || tcp)) return ['forward_hash'];
  return [
    cid === 'random' || tcp ? 'forward_flow' : 'forward_cid',
    ...(pattern === 'mix' ? ['forward_hash'] : []),
  ];
}

/** Leaves `balancer` open. */
export function drivePath(balancer: Balancer, shape: Shape, path: Path): Contender {
  const { flows, firstFlow: first, services, pattern, forward, tcp } = path;
  const driver = new Driver(shape, samplesNeeded(path), balancer.links[0].program);
  const clients = new Clients(shape, flows, {
    first,
    services,
    scattered: path.denied !== undefined,
    port: pattern === 'not ours' ? 53 : PORT,
  });
  prepare(driver, path, {
    clients,
    send: (samples) => driver.send(samples),
    issueCids: (serverOf) => issueCids(balancer, flows, serverOf),
    translates: forward?.endsWith('nat'),
    joins: forward === 'join',
    byMac: forward === 'l2',
  });
  const held =
    tableUse(balancer).tables.find(({ name }) => name === (tcp ? 'tcp_flows' : 'flows'))?.used ?? 0;
  if (pattern !== 'not ours' && forward !== 'join')
    assert.ok(held > 0.98 * flows, `the table holds ${held} of ${flows} flows`);

  const slots = [NO_SERVICE, ...balancer.services.map(({ slot }) => slot)];
  const countOf = (names: string[]): number =>
    slots.reduce((total, slot) => {
      const { outcomes } = serviceCounts(balancer, slot, tcp ? 'tcp' : 'quic');
      return names.reduce((sum, name) => sum + outcomes[name], total);
    }, 0);
  return {
    name: JSON.stringify(path),
    driver,
    counted: () => countOf(expectedOutcomes(path)),
    close: () => driver.close(),
  };
}

export function ours(shape: Shape, path: Path): Contender {
  const balancer = loadPath(shape, path);
  const contender = drivePath(balancer, shape, path);
  return { ...contender, close: () => [contender, balancer].forEach((each) => each.close()) };
}

/** The driver alone, on as many frames as `traffic` has. */
export function emptyProgram(shape: Shape, traffic: Traffic): Contender {
  const count = traffic.pattern === 'new' ? 1 : samplesNeeded(traffic);
  const driver = new Driver(shape, count);
  const samples = new Clients(shape, count).initials();
  driver.send(samples);
  driver.load(samples);
  return { name: 'the driver', driver, close: () => driver.close() };
}
