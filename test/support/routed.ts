// A balancer with clients on one interface and servers on another, each behind a router. The service
// addresses are on none of its interfaces.
//
//   client ── router ── lan ── eth0 balancer eth1 ── inner ── farServer
//                        └── neighbour
import { balancerAddress, onLan, onSubnet, serverAddress } from '../../testbed/addresses.js';
import { holdAddresses } from '../../testbed/forwarding.js';
import { Lab, type Member } from '../../testbed/lab.js';
import type { Interface, LinkOptions } from '../../testbed/netns.js';

export const [EDGE, FRONT, NEIGHBOUR] = [onLan(1), balancerAddress(0), serverAddress(0)];
export const [BACK, INNER, SERVER] = [onSubnet(1, 1), onSubnet(1, 2), onSubnet(2, 2)];

/** The kernel updates a veth's XDP features only when its peer's GRO changes while the peer is up. */
export function setPeerGro({ peer }: Interface, on: boolean): void {
  for (const state of on ? ['off', 'on'] : ['off']) peer.host.exec('ethtool', '-K', peer.name, 'gro', state);
}

export interface Routed {
  lab: Lab;
  /** A server on the balancer's own link, which holds the service addresses as direct return needs. */
  neighbour: Member;
  inner: Member;
  farServer: Member;
}

/** The last link to each client and server finishes checksums whatever `link` says, as a card would. */
export function routed(link: LinkOptions = {}): Routed {
  const lab = new Lab({ servers: 1, links: { client: link, router: link, balancer: link, server: link } });
  const inner = lab.addRouter('inner', { ...link, behind: lab.balancer });
  const [neighbour, farServer] = [lab.servers[0], lab.addServer({ behind: inner })];
  holdAddresses(neighbour, lab.services);
  for (const { link } of [lab.client, ...lab.servers])
    link.peer.host.exec('ethtool', '-K', link.peer.name, 'tx', 'off');
  if (link.peerGro !== false) for (const each of [lab.balancer.link, inner.link.peer]) setPeerGro(each, true);
  return { lab, neighbour, inner, farServer };
}
