// Reads from the host all that the compiler needs to know about it.

import { needsRelay } from '../../compile/links.js';
import { natPortPool } from '../../compile/nat-ports.js';
import type { PortPool, Topology, TopologyLink } from '../../compile/topology.js';
import { isIpv6LinkLocal, isLoopback, isWildcard } from '../../config/values/address.js';
import type { Config } from '../../config/index.js';
import { OperatorError } from '../../errors.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { isStandbyPort } from '../../kernel/netlink/bonds.js';
import { ticksPerSecond } from '../../kernel/clock.js';
import { features } from '../../kernel/sockets/ethtool.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';
import { ephemeralPorts, readSysctl } from '../../kernel/sysctl.js';
import { wantsMultiBuffer } from '../../loader/multi-buffer.js';
import type { Balancer } from '../balancer.js';
import { devicesAbove, findEgresses } from './stacked-devices.js';
import { asWarning, type Attached, type HostView } from './findings.js';
import { checkLinks } from './link-checks.js';
import type { AttachMode } from '../manifest.js';
import { enumerator } from '../layouts.js';
import { relayOrderWarnings } from '../install/relay-order.js';
import { routesToServers, findPaths, type FoundPaths, type Routes } from './paths.js';
import { checkPortRanges } from './port-range-checks.js';
import { findRelays } from './relays.js';
import { reshapesBatches } from './segmentation-checks.js';
import { checkServices } from './service-checks.js';

export interface HostLink extends TopologyLink {
  readonly name: string;
  readonly implicit: boolean;
}

export interface HostTopology extends Topology {
  readonly links: readonly HostLink[];
}

export interface HostReport extends Omit<FoundPaths, 'paths'> {
  readonly topology: HostTopology;
  /** Why a service cannot work as the host is set up, whatever the network does. */
  readonly problems: readonly OperatorError[];
  /** What else the operator should know, each with its remedy. */
  readonly notes: readonly string[];
}

export interface InspectionRequest {
  readonly config: Config;
  /** The mode for each interface to attach to, by ifindex. */
  readonly modes: ReadonlyMap<number, AttachMode>;
  /** How long to wait for neighbours to answer. */
  readonly patienceMs: number;
  readonly previous?: Balancer;
  /** The routes to the servers, if they have just been looked up. */
  readonly routes?: Routes;
}

export async function inspectHost({
  config,
  modes,
  patienceMs,
  previous,
  routes,
}: InspectionRequest): Promise<HostReport> {
  const host = {
    ...viewHost(config, modes, routes ?? (await routesToServers(config))),
    isCluster: previous?.manifest.source.isCluster,
  };
  const { attached, devices } = host;
  const findings = [...checkLinks(host), ...checkServices(host), ...checkPortRanges(host)];
  const problems = findings.filter(({ fatal }) => fatal);
  const relays = findRelays(
    attached.filter(({ native }) => native),
    attached.filter(({ native }) => !native),
  );
  // Only the relay can put a prefix on a packet whose checksum is unfinished (see bpf/relay/relay.bpf.c).
  const prefixes = config.services.some(({ proxyProtocol }) => proxyProtocol);
  const slots = linkSlots(attached, previous);
  const relaysBatches = config.services.some(reshapesBatches);
  const links = attached.map((link, index) => ({
    ...describeLink(link, slots[index], devices, relays.has(link.index) || (prefixes && !link.native)),
    ...(relaysBatches && !link.native && { relaysBatches }),
  }));

  const { paths, ...rest } = await findPaths({
    ...host,
    links,
    patienceMs: problems.length > 0 ? 0 : patienceMs,
    previous,
  });
  const localAddresses = addressesForWildcards(host);
  const notes = findings.filter(({ fatal }) => !fatal).map(asWarning);
  return {
    ...rest,
    problems,
    notes: [...new Set(notes), ...relays.values(), ...(needsRelay(links) ? relayOrderWarnings(links) : [])],
    topology: {
      links,
      localAddresses,
      paths,
      natPorts: natPorts(config),
      ticksPerSecond: ticksPerSecond(),
      weaklyOrdered: process.arch !== 'x64',
    },
  };
}

function viewHost(config: Config, modes: InspectionRequest['modes'], routes: Routes): HostView {
  const devices = listLinks();
  const hasLocalServer = [...routes.values()].some((route) => route?.type === 'local');
  // A server on this host replies over loopback.
  const attached = devices
    .filter(({ index, loopback }) => modes.has(index) || (loopback && hasLocalServer))
    .map((link) => ({
      ...link,
      native: modes.get(link.index) === 'native',
      implicit: !modes.has(link.index),
    }));
  const egresses = findEgresses(
    devices,
    attached.map(({ index }) => index),
  );
  const isOn = ({ name }: Link, offload: string): boolean => features(name).get(offload) === true;
  return { config, devices, attached, egresses, routes, addresses: listAddresses(), isOn };
}

/** The NAT table names links by slot, so a link keeps its slot, and a new one avoids those just given up. */
function linkSlots(attached: readonly Link[], previous?: Balancer): number[] {
  const limit = enumerator('limit', 'MAX_LINKS');
  if (attached.length > limit) {
    throw new OperatorError(`a balancer spans at most ${limit} interfaces`, 'Attach to fewer, or bond them.');
  }
  const before = new Map(previous?.manifest.links.map(({ ifindex, slot }) => [ifindex, slot]));
  const kept = attached.map(({ index }) => before.get(index));
  const wasUsed = (slot: number): number => Number([...before.values()].includes(slot));
  const free = [...Array(limit).keys()]
    .filter((slot) => !kept.includes(slot))
    .sort((a, b) => wasUsed(a) - wasUsed(b));
  return kept.map((slot) => slot ?? free.shift() ?? NaN);
}

function describeLink(link: Attached, slot: number, devices: readonly Link[], relays: boolean): HostLink {
  const { index: ifindex, name, mac, mtu, loopback, native, implicit } = link;
  // A switch may flood frames to a bond's standby port, and an answer from there would draw all the bond's
  // traffic to it. With no MAC to call its own, its program passes everything.
  const standby = link.master !== undefined && isStandbyPort(ifindex);
  const uppers = standby ? [] : devicesAbove(link, devices);
  // A VLAN on a VLAN takes a second tag, which the data plane passes to the host.
  const inner = uppers.filter(({ vlanId }) => vlanId).flatMap((vlan) => devicesAbove(vlan, devices));
  return {
    slot,
    ifindex,
    name,
    mac: standby ? Buffer.alloc(mac.length) : mac,
    mtu,
    native,
    ...(native && wantsMultiBuffer(link) && { multiBuffer: true }),
    loopback,
    implicit,
    relays: loopback || relays,
    unfinishedChecksums: !native || link.kind !== undefined,
    upperMacs: uppers.map((upper) => upper.mac),
    vlans: uppers.filter((upper) => !inner.includes(upper)).flatMap(({ vlanId }) => vlanId ?? []),
  };
}

function addressesForWildcards({ config, attached, addresses }: HostView): string[] {
  if (!config.services.some(({ listen }) => listen.some(({ address }) => isWildcard(address)))) return [];
  const servesLoopback = attached.some(({ loopback }) => loopback);
  const served = addresses
    .filter(({ address }) => !isIpv6LinkLocal(address) && (servesLoopback || !isLoopback(address)))
    .map(({ address }) => address);
  return [...new Set(served)].sort();
}

function natPorts(config: Config): PortPool {
  if (!config.services.some(({ forward }) => forward === 'nat'))
    return { first: 0, count: 0, gapFirst: 0, gapLength: 0 };
  const reserved = readSysctl('net/ipv4/ip_local_reserved_ports')
    .split(',')
    .map((range) => range.split('-').map(Number));
  return natPortPool(config.natPorts, ephemeralPorts(), (port) =>
    reserved.some(([first, last = first]) => first <= port && port <= last),
  );
}
