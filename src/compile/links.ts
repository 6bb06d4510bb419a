// The constants that describe the attached interfaces.

import { hkdfSync } from 'node:crypto';
import type { TopologyLink } from './topology.js';

export const MAX_MACS = 8;
const GROUP_BIT = 1;

function linkRecord(link: TopologyLink): object {
  const { mac, native, loopback, ifindex, mtu, relays, unfinishedChecksums } = link;
  return { mac, native, loopback, ifindex, mtu, relays, unfinished_checksums: unfinishedChecksums };
}

/** An array of `struct link`, by slot. */
export function linkTable(links: readonly TopologyLink[]): object[] {
  const table: object[] = [];
  for (const link of links) table[link.slot] = linkRecord(link);
  return table;
}

/** Whether some frames must leave through tc: XDP redirects only between native links. */
export function needsRelay(links: readonly TopologyLink[]): boolean {
  return links.some(
    ({ relays, relaysBatches, native }) => relays || relaysBatches === true || (links.length > 1 && !native),
  );
}

/** How the tc relay knows the frames that XDP has left for it: see bpf/relay/mark.h. */
export function relayMark(secret: Buffer): number {
  const mark = Buffer.from(hkdfSync('sha256', secret, '', 'relay mark', 4));
  mark[0] |= GROUP_BIT;
  return mark.readUInt32LE();
}

/** The part of `struct settings` that differs from one link's program to the next. */
export function linkSettings(link: TopologyLink): object {
  const vlans = Buffer.alloc(4096 / 8);
  // VLAN 0 is a tag with a priority alone.
  for (const vlan of [0, ...link.vlans]) vlans[vlan >> 3] |= 1 << (vlan & 7);
  const macs = new Set([link.mac, ...link.upperMacs].map((mac) => mac.readUIntLE(0, 6)));
  return { link_slot: link.slot, link: linkRecord(link), macs: [...macs].slice(0, MAX_MACS), vlans };
}
