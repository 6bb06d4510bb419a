// Under direct return the SYN-ACK bypasses the balancer, so the server must itself offer an MSS that fits the way to it.

import { tunnels } from '../../config/model.js';
import { familyOf } from '../../config/values/address.js';
import { grouped } from '../../config/values/text.js';
import { ETHERNET_MTU } from '../../loader/multi-buffer.js';
import { IP_HEADER, TCP_HEADER, UDP_HEADER } from '../header-lengths.js';
import { fail, type Outcome } from './checks.js';
import type { Target } from './target.js';

/** The MSS of a client on Ethernet. Few have more. */
export const usualMss = ({ listen }: Target): number =>
  ETHERNET_MTU - IP_HEADER[familyOf(listen.address)] - TCP_HEADER;

/** Undefined if a client's full segments fit, or if the mode sees to that. */
export function judgeMss(target: Target, offered: number): Outcome | undefined {
  const { listen, server, record } = target;
  const { forward } = target.slotted.service;
  if (forward !== 'l2' && !tunnels(forward)) return undefined;
  const wrapper =
    forward === 'l2' ? 0 : IP_HEADER[familyOf(server.address)] + (forward === 'gue' ? UDP_HEADER : 0);
  const fitting = record.get('mtu') - wrapper - (ETHERNET_MTU - usualMss(target));
  if (Math.min(offered, usualMss(target)) <= fitting) return undefined;

  const from = `${familyOf(listen.address) === 4 ? 'ip' : 'ip6'} saddr ${listen.address}`;
  const rule = `${from} tcp flags & (syn | ack) == syn | ack tcp option maxseg size set ${fitting}`;
  const command = `nft 'table inet quiclb { chain mss { type filter hook output priority 0; ${rule}; }; }'`;
  return fail(
    'mss_too_large',
    `it offers clients an MSS of ${grouped(offered)}, but only ${grouped(fitting)} fit the way to it, so uploads hang for clients that get no ICMP`,
    `${wrapper ? 'Have quiclb-xdp decap unwrap, which lowers the MSS. Or, on' : 'On'} the server, run: ${command}`,
  );
}
