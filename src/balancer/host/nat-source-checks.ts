// Whether the servers' replies to the addresses of `nat_source` reach this host. That is up to the servers
// and the routers between, so only a trial can tell.

import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import ipaddr from 'ipaddr.js';
import { natSourceAddresses } from '../../compile/nat-sources.js';
import { addressText, familyOf, formatPrefix } from '../../config/values/address.js';
import type { Config, Prefix } from '../../config/model.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { listLinks } from '../../kernel/netlink/links.js';
import { routeTo } from '../../kernel/netlink/routes.js';
import { hasCode } from '../../kernel/libc.js';
import { Arrivals, sendFrom } from '../../kernel/sockets/borrowed-address.js';
import { negotiationProbe } from '../probe/negotiation.js';

const MAX_SERVERS = 8;
const MAX_PREFIXES = 16;
// The last round comes after a lost ARP request or neighbour solicitation has been sent again.
const ROUND_MS = [300, 800, 400];
const POLL_MS = 10;

interface Target {
  readonly address: string;
  readonly port: number;
  /** The host's own address towards it. An answer to that shows that the server answers at all. */
  readonly ownAddress: string;
  readonly ifindex: number;
  readonly gateway?: string;
}

/** Returns warnings. Sends a few datagrams, and takes over a second if some go unanswered. */
export async function tryNatSources(config: Config): Promise<string[]> {
  const warnings = await Promise.all(([4, 6] as const).map((family) => checkFamily(config, family)));
  return warnings.flat();
}

async function checkFamily(config: Config, family: 4 | 6): Promise<string[]> {
  const ofFamily = (config.natSources ?? []).filter(({ address }) => familyOf(address) === family);
  const prefixes = spread(ofFamily, MAX_PREFIXES);
  const targets = prefixes.length > 0 ? targetsOf(config, family) : [];
  if (targets.length === 0) return [];

  const samples = prefixes.map((prefix) =>
    spread(natSourceAddresses([prefix], family), 3).map((octets) => addressText(octets)),
  );
  const answered = await tryAddresses(samples.flat(), targets);
  const responsive = targets.filter(({ address, ownAddress }) => answered.has(pair(address, ownAddress)));
  return prefixes.flatMap((prefix, index) => {
    const name = formatPrefix(prefix);
    const lostBy = ({ address }: Target): string | undefined =>
      samples[index].find((source) => !answered.has(pair(address, source)));
    const failing = responsive.find(lostBy);
    if (failing) {
      return (
        `replies from server ${failing.address} to ${lostBy(failing)} of nat_source do not reach this host, ` +
        `so connections that get that address will fail. ${remedy(prefix, failing)}`
      );
    }
    if (responsive.length > 0 || !targets.every(lostBy)) return [];
    return (
      `no server answered a probe, so it is not known whether replies to ${name} of nat_source reach this host. ` +
      `They need a way here. ${remedy(prefix, targets[0])}`
    );
  });
}

/** At most `count` items, evenly spaced from the first to the last. */
function spread<Item>(items: readonly Item[], count: number): readonly Item[] {
  if (items.length <= count) return items;
  return Array.from({ length: count }, (_, at) => items[Math.round((at * (items.length - 1)) / (count - 1))]);
}

function targetsOf({ services }: Config, family: 4 | 6): Target[] {
  const ports = new Map<string, number>();
  for (const { forward, servers, listen } of services) {
    for (const { address, port, down } of forward === 'nat' ? servers : [])
      if (familyOf(address) === family && !down) ports.set(address, port ?? listen[0].port);
  }
  return spread([...ports], MAX_SERVERS).flatMap(([address, port]) => {
    const route = routeTo(address);
    // A server on this host is reached from its own address alone.
    if (route?.type !== 'unicast' || !route.source) return [];
    return { address, port, ownAddress: route.source, ifindex: route.ifindex, gateway: route.gateway };
  });
}

const pair = (server: string, ours: string): string => `${server} ${ours}`;

/** Any packet from the server counts as an answer, be it a Version Negotiation or a port unreachable. */
async function tryAddresses(sources: readonly string[], targets: readonly Target[]): Promise<Set<string>> {
  const answered = new Set<string>();
  const trials = targets.flatMap((target) =>
    [target.ownAddress, ...sources].map((source) => ({ source, target })),
  );
  const open = (): typeof trials =>
    trials.filter(({ source, target }) => !answered.has(pair(target.address, source)));
  // Apart, so that the host's own traffic cannot crowd out the answers to the other addresses.
  const watches: Arrivals[] = [];
  try {
    for (const addresses of [sources, targets.map(({ ownAddress }) => ownAddress)])
      watches.push(new Arrivals(addresses));
    for (const roundMs of ROUND_MS) {
      for (const { source, target } of open())
        sendFrom(source, negotiationProbe(randomBytes(8)), target.address, target.port);
      for (const end = performance.now() + roundMs; open().length > 0 && performance.now() < end;) {
        await sleep(POLL_MS);
        for (const watch of watches) {
          for (let left = 4 * trials.length + 256, seen; left > 0 && (seen = watch.receive()); left--)
            answered.add(pair(seen.source, seen.destination));
        }
      }
    }
  } catch (error) {
    // A sandbox may forbid packet sockets. Then nothing is known, which the caller reports.
    if (!hasCode(error, 'EPERM', 'EACCES', 'EAFNOSUPPORT')) throw error;
  } finally {
    watches.forEach((watch) => watch.close());
  }
  return answered;
}

function remedy({ address, length }: Prefix, { ownAddress, ifindex, gateway }: Target): string {
  const family = familyOf(address);
  const route = `ip route add ${address}/${length} via ${ownAddress}`;
  if (gateway) return `On the router ${gateway}, and likewise on any beyond it, run: ${route}`;

  const device = listLinks().find(({ index }) => index === ifindex)?.name;
  const isOnLink = listAddresses().some(
    (own) =>
      own.ifindex === ifindex &&
      familyOf(own.address) === family &&
      own.prefixLength <= length &&
      ipaddr.parse(address).match(ipaddr.parse(own.address), own.prefixLength),
  );
  // Linux answers ARP for a local route, but neighbour solicitations only for an address.
  if (isOnLink && family === 4 && routeTo(address)?.type !== 'local')
    return `On this host, run: ip route add local ${address}/${length} dev ${device}`;
  if (isOnLink && length === 128)
    return `On this host, run: ip address add ${address}/128 dev ${device} nodad preferred_lft 0`;
  return `On each server, run: ${route}`;
}
