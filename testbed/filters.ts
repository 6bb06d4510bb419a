// What a lab's network does to packets, in nftables.
import { familyOf } from './addresses.js';
import type { Host, Interface } from './netns.js';

/** Takes a filter away again. */
export type Undo = () => void;

let tables = 0;

/** For rules that need more than one chain, such as a set. */
export function addTable(host: Host, family: 'inet' | 'netdev', body: string): Undo {
  const table = `${family} lab${tables++}`;
  host.exec('nft', `table ${table} { ${body} }`);
  return () => void host.exec('nft', `delete table ${table}`);
}

/** Adds rules to a hook of a host's IP stack, as in `filter(server, 'udp dport 443 drop')`. */
export function filter(host: Host, rules: string, hook = 'input'): Undo {
  return addTable(host, 'inet', `chain rules { type filter hook ${hook} priority mangle; ${rules}; };`);
}

/** The rules stand at the far end of the link, so neither XDP nor a raw socket on the host gets past them. */
export function filterLink({ peer }: Interface, hooks: ('ingress' | 'egress')[], rules: string): Undo {
  const chain = (hook: string): string =>
    `chain on_${hook} { type filter hook ${hook} device ${peer.name} priority 0; ${rules}; };`;
  return addTable(peer.host, 'netdev', hooks.map(chain).join(' '));
}

/** Loses this share of the link's packets in each direction, at random. ARP and ICMPv6, for NDP, are spared. */
export function lose(link: Interface, share: number): Undo {
  const rule = `meta l4proto != ipv6-icmp numgen random mod 1000000 < ${Math.round(share * 1e6)} drop`;
  return filterLink(link, ['ingress', 'egress'], rule);
}

/** Nothing that the link's host sends arrives, as if it had lost power. The switch still sends it frames. */
export const mute = (link: Interface): Undo => filterLink(link, ['ingress'], 'drop');

/** Drops what the link's host sends from any address but these, as a cloud's network does. */
export function checkSources(link: Interface, allowed: readonly string[]): Undo {
  // A host sends from these while it finds its neighbours.
  const sources = [...allowed, '0.0.0.0', '::', 'fe80::/10'];
  const ofFamily = (family: number): string => sources.filter((each) => familyOf(each) === family).join(', ');
  const rules = `ip saddr != { ${ofFamily(4)} } drop; ip6 saddr != { ${ofFamily(6)} } drop`;
  return filterLink(link, ['ingress'], rules);
}

/** The router no longer says that a packet is too big, so a narrow link behind it is a black hole. */
export function silenceTooBig(router: Host): Undo {
  const rules = 'icmp type destination-unreachable icmp code 4 drop; icmpv6 type packet-too-big drop';
  return filter(router, rules, 'output');
}

/**
 * Gives the switch's port a buffer. A veth with XDP holds 256 frames, and what it drops in a burst would be blamed on the
 * balancer. From Linux 6.16 a full veth waits instead, if it has a queue.
 */
export function queueBefore({ peer: { host, name } }: Interface): void {
  host.exec('tc', 'qdisc', 'add', 'dev', name, 'root', 'pfifo', 'limit', '10000');
}
