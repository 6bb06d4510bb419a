// Reads from the host all that the compiler needs to know about it.

import { natPortPool } from '../compile/nat-ports.js';
import type { PortPool, TopologyLink } from '../compile/topology.js';
import { isLoopback, isWildcard } from '../config/address.js';
import type { Config } from '../config/index.js';
import { OperatorError } from '../errors.js';
import { listAddresses } from '../kernel/addresses.js';
import { ticksPerSecond } from '../kernel/clock.js';
import { listLinks, type Link } from '../kernel/links.js';
import { ephemeralPorts, readSysctl } from '../kernel/sysctl.js';
import type { Balancer } from './balancer.js';
import { findCarriers, type Carrier } from './carriers.js';
import type { Blueprint } from './load.js';
import type { AttachMode } from './manifest.js';
import { enumerator } from './objects.js';
import { routesToServers, surveyPaths, type PathSurvey } from './paths.js';

export interface SurveyedLink extends TopologyLink {
  readonly name: string;
  readonly implicit: boolean;
}

export interface Survey extends Omit<PathSurvey, 'paths'> {
  readonly topology: Blueprint['topology'];
}

export interface SurveyRequest {
  readonly config: Config;
  /** The mode for each interface to attach to, by ifindex. */
  readonly modes: ReadonlyMap<number, AttachMode>;
  /** How long to wait for neighbours to answer. */
  readonly patienceMs: number;
  readonly previous?: Balancer;
}

export async function survey({ config, modes, patienceMs, previous }: SurveyRequest): Promise<Survey> {
  const devices = listLinks();
  const routes = routesToServers(config);
  const hasLocalServer = [...routes.values()].some((route) => route?.type === 'local');
  // A server on this host replies over loopback.
  const attached = devices.filter(({ index, loopback }) => modes.has(index) || (loopback && hasLocalServer));
  const carriers = findCarriers(
    devices,
    attached.map(({ index }) => index),
  );
  const slots = linkSlots(attached, previous);
  const links = attached.map((device, index) =>
    describeLink(device, slots[index], modes.get(device.index), devices, carriers),
  );

  const { paths, ...rest } = await surveyPaths({
    config,
    routes,
    devices,
    carriers,
    links,
    patienceMs,
    previous,
  });
  const localAddresses = addressesForWildcards(config, links);
  return {
    ...rest,
    topology: { links, localAddresses, paths, natPorts: natPorts(config), ticksPerSecond: ticksPerSecond() },
  };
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

function describeLink(
  device: Link,
  slot: number,
  mode: AttachMode | undefined,
  devices: readonly Link[],
  carriers: ReadonlyMap<number, Carrier>,
): SurveyedLink {
  const { index: ifindex, name, mac, mtu, loopback } = device;
  const native = mode === 'native';
  const uppers = devices.filter(({ index }) => index !== ifindex && carriers.get(index)?.ifindex === ifindex);
  return {
    slot,
    ifindex,
    name,
    mac,
    mtu,
    native,
    loopback,
    implicit: mode === undefined,
    relays: loopback,
    unfinishedChecksums: !native || device.kind !== undefined,
    upperMacs: uppers.map((upper) => upper.mac),
    vlans: uppers.flatMap(({ vlanId }) => vlanId ?? []),
  };
}

function addressesForWildcards({ services }: Config, links: readonly SurveyedLink[]): string[] {
  if (!services.some(({ listen }) => listen.some(({ address }) => isWildcard(address)))) return [];
  const servesLoopback = links.some(({ loopback }) => loopback);
  const addresses = listAddresses()
    .filter(({ address }) => !/^fe[89ab].:/.test(address) && (servesLoopback || !isLoopback(address)))
    .map(({ address }) => address);
  return [...new Set(addresses)].sort();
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
