// The paths through our program that are timed, each with the traffic that takes it.
import { randomBytes } from 'node:crypto';
import type { Balancer } from '../src/balancer/balancer.js';
import { NO_SERVICE, serviceCounts } from '../src/balancer/counters.js';
import { formatEndpoint } from '../src/config/address.js';
import { encodeCid } from '../src/quic/cid/index.js';
import { answer, parseUdp, unframe, wireAddress, type Datagram } from '../test/support/frames.js';
import { loadOnMadeUpHost, type MadeUpHost } from '../test/support/kernel-balancer.js';
import { Driver } from './driver.js';
import { clientDatagram, frameOf, PORT, serverAddress, SERVERS, VIP, type Shape } from './traffic.js';

export interface Contender {
  driver: Driver;
  samples: number;
  /** The program's own count of packets that had the outcome expected of this path. */
  counted?: () => number;
  close(): void;
}

export interface Path {
  cid?: 'clear' | 'single-pass' | 'four-pass' | 'random';
  forward?: string;
  flows?: number;
  /** The number of the first flow, so that two drivers can have flows of their own. */
  firstFlow?: number;
  /** Each flow changes its CID with every packet, among this many. */
  cidsPerFlow?: number;
  direction?: 'reply' | 'not ours';
  services?: number;
  servers?: number;
  /** Adds services and VLANs that turn every feature on, and that the traffic does not use. */
  everyFeature?: boolean;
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

function serviceOf(
  family: 4 | 6,
  index: number,
  { cid = 'clear', forward = 'ipip', servers = SERVERS, settings }: Path,
): object {
  const config = cid === 'random' ? undefined : { conf_id: 0, ...CID_CONFIGS[cid] };
  return {
    listen: formatEndpoint({ address: VIP[family], port: PORT + index }),
    forward,
    cid_configs: config && [config],
    servers: Array.from({ length: servers }, (_, n) => ({
      address: serverAddress(family, n + 1),
      sid: config && (n + 1).toString(16).padStart(2 * config.sid_len, '0'),
    })),
    ...settings,
  };
}

export function loadPath({ family }: Shape, path: Path): Balancer {
  const retry = { mode: 'active', token_format: 'no-shared-state' };
  const others: Path[] = path.everyFeature
    ? [
        { forward: 'nat', cid: 'single-pass', settings: { proxy_protocol: true, retry } },
        { forward: 'dnat', cid: 'four-pass' },
        { forward: 'l2' },
        { forward: 'gue' },
      ]
    : [];
  const all = [...Array<Path>(path.services ?? 1).fill(path), ...others];
  const host: MadeUpHost = path.everyFeature ? { links: [{ vlans: [7] }, { native: false }] } : {};
  return loadOnMadeUpHost({ services: all.map((each, index) => serviceOf(family, index, each)) }, host);
}

/** Leaves `balancer` open. */
export function drivePath(balancer: Balancer, shape: Shape, path: Path): Contender {
  const { flows = 4096, firstFlow = 0, cidsPerFlow = 1, direction, services = 1 } = path;
  const { program } = balancer.links[0];
  const requests = Array.from({ length: flows * cidsPerFlow }, (_, index) => {
    const flow = index % flows;
    const {
      cidConfigs: [config],
      servers,
      listen,
    } = balancer.config.services[flow % services];
    const server = servers[Math.floor(flow / services) % servers.length];
    const cid = config
      ? encodeCid(config, server.sids[0].sid, randomBytes(config.nonceLength))
      : randomBytes(8);
    const port = direction === 'not ours' ? 53 : listen[0].port;
    return { datagram: clientDatagram(shape, firstFlow + flow, cid, port), server: config && server.address };
  });

  const replyTo = (request: Datagram): Datagram => {
    program.testRun(frameOf(request));
    return answer(parseUdp(unframe(program.testRun(frameOf(request)).frame).packet), request.payload);
  };
  const destinations = requests.map(({ datagram, server }) =>
    direction === 'reply' ? datagram.source : direction ? datagram.destination : server,
  );
  const driver = new Driver({
    program,
    frames: requests.map(({ datagram }) => frameOf(direction === 'reply' ? replyTo(datagram) : datagram)),
    verdict: direction === 'not ours' ? 'pass' : 'tx',
    byMac: path.forward === 'l2',
    destination: destinations[0] ? (index) => wireAddress(destinations[index]) : undefined,
  });

  const outcome = {
    reply: 'forward_reply',
    'not ours': 'pass_other',
    in: path.cid === 'random' ? 'forward_flow' : 'forward_cid',
  }[direction ?? 'in'];
  const slots = [NO_SERVICE, ...balancer.services.map(({ slot }) => slot)];
  return {
    driver,
    samples: requests.length,
    counted: () => slots.reduce((sum, slot) => sum + serviceCounts(balancer, slot).outcomes[outcome], 0),
    close: () => driver.close(),
  };
}

export function ours(shape: Shape, path: Path): Contender {
  const balancer = loadPath(shape, path);
  const contender = drivePath(balancer, shape, path);
  return { ...contender, close: () => [contender, balancer].forEach((each) => each.close()) };
}
