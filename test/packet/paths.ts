// Every mode with every pair of families that it allows.
import { formatEndpoint } from '../../src/config/values/address.js';
import { parseIp, parseUdp, unframe } from '../../testbed/frames.js';
import type { Result } from '../../testbed/kernel-balancer.js';
import { FAMILIES, service, VIP } from './setup.js';

export const PATHS = ['nat', 'dnat', 'l2', 'ipip', 'gue']
  .flatMap((forward) => FAMILIES.flatMap((from) => FAMILIES.map((to) => ({ forward, from, to }))))
  .filter(({ forward, from, to }) => from === to || !['dnat', 'l2'].includes(forward))
  .map((path) => ({ ...path, name: `IPv${path.from} by ${path.forward} to IPv${path.to}` }));

export const serviceFor = ({ forward, from, to }, settings = {}) =>
  service(
    {
      forward,
      protocols: ['quic', 'tcp'],
      listen: formatEndpoint({ address: VIP[from], port: 443 }),
      ...settings,
    },
    to,
  );

/** The packet that a server's IP stack gets. */
export function unwrapped(forward: string, { frame }: Result): Buffer {
  const { packet } = unframe(frame);
  return { ipip: () => parseIp(packet).body, gue: () => parseUdp(packet).payload }[forward]?.() ?? packet;
}
