// What each forwarding mode asks of a server's host.
import { isDirectReturn, type ForwardMode } from '../src/config/model.js';
import { FAMILIES, familyOf, type Pair } from './addresses.js';
import type { Host } from './netns.js';

/** For direct return: the server takes packets for the service addresses, and never answers ARP for them. */
export function holdAddresses(server: Host, addresses: readonly string[]): void {
  server.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1, 'net.ipv4.conf.all.arp_announce': 2 });
  server.ip(
    ...addresses.map((address) => `address add ${address} dev lo${familyOf(address) === 6 ? ' nodad' : ''}`),
  );
}

/** For `dnat` beside other modes: only the replies that an `ip rule` selector picks go through the balancer. */
export function replyThrough(server: Host, balancer: Pair, selector: Pair): void {
  for (const family of FAMILIES) {
    server.ip(`route add default via ${balancer[family]} table 100`);
    server.exec('ip', `-${family}`, 'rule', 'add', ...selector[family].split(' '), 'table', '100');
  }
}

/** `ipip` and `gue` also need `Lab.decap`, and `join` needs `Lab.join`, once there is a configuration. */
export function setUpServer(
  server: Host,
  forward: ForwardMode,
  services: readonly string[],
  balancer: readonly string[],
): void {
  if (forward === 'dnat') server.gateway(...balancer);
  else if (isDirectReturn(forward)) holdAddresses(server, services);
}
