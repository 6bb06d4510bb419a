import { canonicalAddress, familyOf, formatEndpoint, splitEndpoint } from '../values/address.js';
import type { Place } from '../read/problems.js';
import { counted, quote } from '../values/text.js';
import { BadValue, readDuration, readHex, readPort } from '../values/readers.js';
import { readWeight } from '../values/weight.js';
import { splitParameter, unknownParameter, type Reviewer } from './directives.js';
import type { Hosts } from './hosts.js';
import { LONGEST_SLOW_START_MS } from '../limits.js';
import type { Directive } from './syntax.js';

export interface Peer {
  /** With its port. After `resolve` it has a name, which the balancer follows in DNS. */
  readonly address: string;
  /** Then `address` is the name of SRV records. */
  readonly isSrv?: boolean;
  readonly sids: Buffer[];
  weight: number;
  backup: boolean;
  down: boolean;
  slowStartMs: number;
  readonly place: Place;
}

const METHODS = ['hash', 'least_conn', 'random'];
const PARAMETERS = [
  'sid',
  'hexsid',
  'weight',
  'down',
  'backup',
  'max_fails',
  'fail_timeout',
  'max_conns',
  'slow_start',
  'resolve',
  'service',
];

/** The servers of an `upstream` block, or undefined if none could be read. */
export async function readUpstream(
  upstream: Directive,
  hosts: Hosts,
  reviewer: Reviewer,
  isStock: boolean,
): Promise<Peer[] | undefined> {
  const block = upstream.block ?? [];
  reviewer.reviewOthers(block, ['server', 'quic_lb_mode', ...(isStock ? METHODS : [])]);
  for (const { name, place } of block.filter(({ name }) => isStock && METHODS.includes(name)))
    reviewer.ignore(place, name, 'new connections are spread by weighted consistent hashing');
  const mode = reviewer.single(block, 'quic_lb_mode');
  if (!mode && !isStock) {
    const cause = 'this upstream has no quic_lb_mode, so nginx balanced it without connection IDs';
    reviewer.findings.error(upstream.place, cause, 'Add "quic_lb_mode;" to it.');
  } else if (mode && mode.args.length > 0) {
    reviewer.findings.error(mode.place, 'this takes no value', 'Check for a missing semicolon.');
  }
  const lines = block.filter(({ name }) => name === 'server');
  if (lines.length === 0)
    reviewer.findings.error(upstream.place, 'this upstream has no servers', 'Add a server line.');
  const peers = await Promise.all(
    lines.map((line) =>
      reviewer.read(line, Infinity, (args) => readPeers(args, line.place, hosts, reviewer)),
    ),
  );
  const merged = mergeRepeats(peers.flatMap((each) => each ?? []));
  if (new Set(merged.map(({ slowStartMs }) => slowStartMs)).size > 1)
    reviewer.findings.warn(upstream.place, 'its servers differ in slow_start, and all get the longest.');
  return merged.length > 0 ? merged : undefined;
}

/** The servers that one `server` line, or a `proxy_pass` to an address, stands for. */
export async function readPeers(
  [target, ...parameters]: readonly string[],
  place: Place,
  hosts: Hosts,
  reviewer: Reviewer,
): Promise<Peer[]> {
  const { resolves, service, ...settings } = readParameters(parameters, place, reviewer);
  if (/^unix:/i.test(target))
    throw new BadValue('XDP cannot forward to a Unix socket', 'Give an address and port.');
  const { host, port: portText } = splitEndpoint(target);
  if (service !== undefined) {
    if (!resolves || portText !== undefined)
      throw new BadValue(
        'service= needs "resolve", and a name without a port',
        'Write it as in example.com service=https resolve.',
      );
    const prefix = service.includes('.') ? service : `_${service.replace(/^_/, '')}._tcp`;
    return [{ ...settings, address: `${prefix}.${host}`, isSrv: true, place }];
  }
  if (portText === undefined)
    throw new BadValue(`${quote(target)} has no port`, 'Write it as in 192.0.2.1:443.');
  const port = readPort(portText);
  if (resolves && !canonicalAddress(host)) return [{ ...settings, address: `${host}:${port}`, place }];

  let addresses = await hosts.addressesOf(host);
  if (addresses.length > 1 && settings.sids.length > 0) {
    const ipv4 = addresses.filter((address) => familyOf(address) === 4);
    if (ipv4.length !== 1) {
      const cause = `${quote(host)} has ${counted(addresses.length, 'address', 'addresses')}, and a sid names one server`;
      throw new BadValue(cause, 'Write a server line for each address, with its own sid.');
    }
    reviewer.findings.warn(place, `${quote(host)} has several addresses; the IPv4 one, ${ipv4[0]}, is used.`);
    addresses = ipv4;
  }
  return addresses.map((address) => ({
    ...settings,
    sids: [...settings.sids],
    address: formatEndpoint({ address, port }),
    place,
  }));
}

type Parameters = Omit<Peer, 'address' | 'place'> & { resolves?: boolean; service?: string };

function readParameters(parameters: readonly string[], place: Place, reviewer: Reviewer): Parameters {
  const settings: Parameters = { sids: [], weight: 1, backup: false, down: false, slowStartMs: 0 };
  for (const parameter of parameters) {
    const [name, value] = splitParameter(parameter);
    if (name === 'resolve' && value === undefined) {
      settings.resolves = true;
    } else if (!value) {
      if (name !== 'down' && name !== 'backup') throw unknownParameter(name, PARAMETERS);
      settings[name] = true;
    } else if (name === 'sid' || name === 'hexsid') {
      if (settings.sids.length > 0)
        throw new BadValue('this server has two server IDs', 'Keep one of the two.');
      settings.sids.push(name === 'sid' ? Buffer.from(value) : readHex(value));
    } else if (name === 'service') {
      settings.service = value;
    } else if (name === 'weight') {
      settings.weight = readWeight(value);
    } else if (name === 'slow_start') {
      settings.slowStartMs = readDuration(value, 0, LONGEST_SLOW_START_MS);
    } else if (name === 'max_fails' || name === 'fail_timeout') {
      reviewer.ignore(place, name, 'conf.json\'s "health" takes failed servers out');
    } else if (name !== 'max_conns') {
      throw unknownParameter(name, PARAMETERS);
    } else if (value !== '0') {
      throw new BadValue(
        'max_conns changes routing, and is not supported',
        'Remove it, and share the load by weight.',
      );
    }
  }
  return settings;
}

/** Listing an address twice is nginx-quic-lb's only way to give a server two IDs. */
function mergeRepeats(peers: Peer[]): Peer[] {
  const byAddress = new Map<string, Peer>();
  const precedence = (peer: Peer): number => (peer.down ? 0 : peer.backup ? 1 : 2);
  for (const peer of peers) {
    const first = byAddress.get(peer.address);
    if (!first) {
      byAddress.set(peer.address, peer);
      continue;
    }
    first.sids.push(...peer.sids);
    if (precedence(peer) === precedence(first)) first.weight += peer.weight;
    else if (precedence(peer) > precedence(first))
      [first.weight, first.backup, first.down] = [peer.weight, peer.backup, peer.down];
  }
  return [...byAddress.values()];
}
