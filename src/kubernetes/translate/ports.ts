// What a Service's ports carry. Pure.

import type { V1Service, V1ServicePort } from '@kubernetes/client-node';
import type { Protocol } from '../../config/model.js';
import { Problem } from '../problem.js';

/** Each port has hash tables of its own, so this bounds the memory that one Service can take. */
const MOST_PORTS = 100;
/** HTTP/3, and DNS over QUIC. */
const QUIC_PORTS = [443, 853];
const SAYS_QUIC = /(^|[^a-z0-9])(quic|h3|http[/-]?3|doq)($|[^a-z0-9])/i;

export function protocolOf({ protocol, appProtocol = '', name = '', port }: V1ServicePort): Protocol {
  if (protocol !== 'UDP') return 'tcp';
  if (appProtocol === 'udp') return 'udp';
  return SAYS_QUIC.test(appProtocol) || SAYS_QUIC.test(name) || QUIC_PORTS.includes(port) ? 'quic' : 'udp';
}

/** By port number: the entry for TCP, the one for UDP, or both. */
export function portsOf({ spec }: V1Service): Map<number, V1ServicePort[]> {
  const ports = new Map<number, V1ServicePort[]>();
  for (const entry of spec?.ports ?? []) ports.set(entry.port, [...(ports.get(entry.port) ?? []), entry]);
  return ports;
}

/** Throws a Problem. */
export function checkPorts(ports: ReadonlyMap<number, readonly V1ServicePort[]>): void {
  if (ports.size > MOST_PORTS)
    throw new Problem(
      'Invalid',
      `it has ${ports.size} ports, and the limit is ${MOST_PORTS}`,
      'Split the Service.',
    );
  for (const [port, entries] of ports) {
    if (entries.some(({ protocol }) => protocol === 'SCTP'))
      throw new Problem('Invalid', `port ${port} is SCTP, which is not balanced`, 'Use TCP or UDP.');
    // A name is resolved for each pod: see endpoints.ts.
    const targets = new Set(
      entries.flatMap(({ targetPort }) => (typeof targetPort === 'number' ? targetPort : [])),
    );
    if (targets.size > 1) {
      const cause = `TCP and UDP of port ${port} go to different ports of the pods`;
      throw new Problem('Invalid', cause, 'Give both the same targetPort.');
    }
  }
}
