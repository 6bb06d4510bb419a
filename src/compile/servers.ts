// Each server's record: where its packets go, and from which of our addresses.

import { addressBytes, familyOf } from '../config/values/address.js';
import { translates, tunnels, type ForwardMode, type Server, type Service } from '../config/model.js';
import { datagramHeader } from '../config/service/proxy.js';
import { contentsOf, type MapContents } from './contents.js';
import type { SlottedService } from './slots.js';
import { ANY_VLAN, encodeHop, type Path } from './topology.js';

/** The bit of `enum feature` that has this name. */
export type FeatureBit = (name: string) => number;

/** By slot: the records of the running generation that are to stay as they are. */
export type KeptRecords = ReadonlyMap<number, Buffer>;

export function compileServers(
  services: readonly SlottedService[],
  paths: ReadonlyMap<string, Path>,
  featureBit: FeatureBit,
  kept?: KeptRecords,
): MapContents {
  const entries = new Map<number, object>();
  for (const { service, slot: serviceSlot, servers } of services) {
    for (const { server, slot, id } of servers) {
      const path = paths.get(server.address);
      entries.set(
        slot,
        kept?.get(slot) ?? {
          id,
          service: serviceSlot,
          address: addressBytes(server.address),
          port: server.port,
          ipv6: familyOf(server.address) === 6,
          forward: featureBit(service.forward),
          tunnel_port: service.tunnel.port,
          fast_path_limit: path && fastPathLimit(service, server, path),
          ...(path && { hop: encodeHop(path), mtu: path.mtu, ...sourceOf(service, server, path) }),
          ...(path && translates(service.forward) && replyWaysOf(path)),
        },
      );
    }
  }
  return contentsOf('server', entries);
}

/** The headers that a mode puts around a client's packet, as in tunnel_overhead() of bpf/balancer/packet.h. */
export function tunnelOverhead(forward: ForwardMode, family: 4 | 6): number {
  const [ip, udp, joinHeader] = [family === 6 ? 40 : 20, 8, 24];
  return { nat: 0, dnat: 0, l2: 0, ipip: ip, gue: ip + udp, join: ip + udp + joinHeader }[forward];
}

/** The longest IP packet that is sure to fit the path. The fast path writes no PROXY header, so with one it is 0. */
function fastPathLimit(service: Service, { address }: Server, { mtu }: Path): number {
  return datagramHeader(service) ? 0 : mtu - tunnelOverhead(service.forward, familyOf(address));
}

/** A segment of this size fits the agent's buffers. */
const ETHERNET_MSS = 1460;

/** What a SYN cookie promises a client of this family, before its server is known: a segment that fits the way to each. */
export function commonMss(
  { forward, servers }: Service,
  paths: ReadonlyMap<string, Path>,
  client: 4 | 6,
): number {
  const headersOf = (family: 4 | 6): number => (family === 6 ? 60 : 40);
  return servers.reduce((least, { address }) => {
    const family = familyOf(address);
    const around = translates(forward)
      ? headersOf(family)
      : headersOf(client) + tunnelOverhead(forward, family);
    return Math.min(least, (paths.get(address)?.mtu ?? Infinity) - around);
  }, ETHERNET_MSS);
}

function replyWaysOf(path: Path): { reply_links: number; reply_vlan: number } {
  const ways = [path, ...(path.replyWays ?? [])];
  return {
    reply_links: ways.reduce((bits, { linkSlot }) => bits | (1 << linkSlot), 0),
    reply_vlan: ways.every(({ vlan }) => vlan === path.vlan) ? path.vlan : ANY_VLAN,
  };
}

function sourceOf(service: Service, server: Server, path: Path): { source: Buffer; source_spread?: number } {
  const family = familyOf(server.address);
  const prefix =
    tunnels(service.forward) && service.tunnel.sources.find(({ address }) => familyOf(address) === family);
  if (!prefix) return { source: addressBytes(path.source) };
  const hostBits = Math.min(32, (family === 4 ? 32 : 128) - prefix.length);
  return { source: addressBytes(prefix.address), source_spread: 2 ** hostBits - 1 };
}
