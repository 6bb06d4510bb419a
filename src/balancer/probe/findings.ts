// What a probe found: its form in the kernel's state, its name in JSON, and its words for an operator.

import type { Check } from '../../config/service/checks.js';
import { isDirectReturn, tunnels, type Service } from '../../config/model.js';
import { datagramHeader } from '../../config/service/proxy.js';

/** The kernel's state holds a reason's place in this list, from 1, and `status --json` its name. Only append. */
export const REASONS = [
  'answered',
  'no_answer',
  'no_next_hop',
  'port_closed',
  'unreachable',
  'firewall',
  'no_version',
  'other_version',
  'handshake_refused',
  'connection_lost',
  'tls_failed',
  'not_http',
  'http_status',
  'no_ipv6',
  'no_tap',
  'wildcard_listen',
  'no_source',
  'no_agent',
  'dns_error',
] as const;
export type Reason = (typeof REASONS)[number];

export interface Finding {
  readonly reason: Reason;
  /** The QUIC error code, the HTTP status or DNS's RCODE. */
  readonly code?: number;
}

export type Verdict = 'healthy' | 'unhealthy' | 'unchecked';

/** Why a server cannot be probed at all, which is no fault of its own. */
const OBSTACLES = {
  no_ipv6: 'this kernel has no IPv6',
  no_tap: 'there is no tap device to send probes through',
  wildcard_listen: '"listen" does not name the address at which they serve',
  no_source: "this host has no address of its own in the family of the service's",
  no_agent: 'no agent runs to check it',
};
export type Obstacle = keyof typeof OBSTACLES;

export function verdictOf({ reason }: Finding): Verdict {
  return reason === 'answered' ? 'healthy' : reason in OBSTACLES ? 'unchecked' : 'unhealthy';
}

export function isFailure(finding?: Finding): boolean {
  return finding !== undefined && verdictOf(finding) === 'unhealthy';
}

/** A host that answers at all, even with a refusal, may still serve the connections that it has. */
export function isSilence({ reason }: Finding): boolean {
  return reason === 'no_answer' || reason === 'no_next_hop' || reason === 'unreachable';
}

const MAX_CODE = 0xffffff;

export function packFinding({ reason, code = 0 }: Finding): number {
  return Math.min(code, MAX_CODE) * 256 + 1 + REASONS.indexOf(reason);
}

export function unpackFinding(packed: number): Finding {
  return { reason: REASONS[(packed & 0xff) - 1], code: packed >>> 8 };
}

/** Undefined for the one check of a service with one protocol, which needs no name. */
export function nameOfCheck({ protocols }: Service, { protocol, probe }: Check): string | undefined {
  if (!protocol) return `the ${probe.type} probe`;
  return protocols.length > 1 ? protocol.toUpperCase() : undefined;
}

export function describeFinding(finding: Finding, service: Service, check: Check): string {
  const name = isFailure(finding) && nameOfCheck(service, check);
  return (name ? `${name}: ` : '') + explain(finding, service, check);
}

function explain({ reason, code = 0 }: Finding, service: Service, check: Check): string {
  switch (reason) {
    case 'answered':
      return 'it answers';
    case 'no_answer':
      return `no answer (${likelyCauses(service, check).join('? ')}?)`;
    case 'no_next_hop':
      return 'it has no route over an attached interface, or does not answer ARP or NDP';
    case 'port_closed':
      return 'nothing listens on its port, or a firewall rejects the probe';
    case 'unreachable':
      return 'its host or network is unreachable';
    case 'firewall':
      return 'a firewall rejects the probe';
    case 'no_version':
      return 'it offers no usable QUIC version, as a server does that refuses connections';
    case 'other_version':
      return 'it does not speak QUIC version 1';
    case 'handshake_refused':
      return `it refuses the handshake: ${describeError(code)}`;
    case 'connection_lost':
      return 'it closes the connection without an answer';
    case 'tls_failed':
      return 'the TLS handshake fails (is "tls" or "server_name" wrong?)';
    case 'not_http':
      return 'its answer is not HTTP/1 (is "port" or "tls" wrong?)';
    case 'http_status':
      return `it answers with HTTP status ${code}`;
    case 'dns_error':
      return `it answers the query for "server_name" with ${DNS_ERRORS[code] ?? `RCODE ${code}`}`;
    default:
      return OBSTACLES[reason];
  }
}

/** Silence says nothing by itself, so this lists what causes it in a service like this one. */
function likelyCauses(service: Service, { protocol, probe }: Check): string[] {
  const { forward, tunnel } = service;
  const causes = ['host down', 'firewall'];
  if (!protocol) return [...causes, 'slower than "interval"'];
  if (tunnels(forward)) causes.push(`no ${forward} tunnel or decap`);
  if (forward === 'join') causes.push('not joined with this key', 'nothing listens on its port');
  if (forward === 'join' && tunnel.return === 'direct') causes.push('source check');
  if (isDirectReturn(forward)) causes.push('service address not on the server');
  if (datagramHeader(service) && protocol !== 'tcp') causes.push('cannot read the PROXY header');
  if (probe.type === 'version-negotiation' && !probe.fallback) causes.push('needs "probe": "handshake"');
  return causes;
}

const DNS_ERRORS = [undefined, 'FORMERR', 'SERVFAIL', 'NXDOMAIN', 'NOTIMP', 'REFUSED'];

/** A TLS alert travels as this plus its number (RFC 9001, section 4.8). */
export const CRYPTO_ERROR = 0x100;
const ERRORS = new Map([
  [0x01, 'internal error'],
  [0x02, 'it takes no new connections'],
  [0x0b, 'invalid token'],
  [CRYPTO_ERROR + 40, 'TLS handshake failure; check "server_name" and "alpn"'],
  [CRYPTO_ERROR + 80, 'TLS internal error; it may need another "server_name", as Caddy does'],
  [CRYPTO_ERROR + 112, 'it does not know the "server_name"'],
  [CRYPTO_ERROR + 120, 'it speaks no protocol in "alpn"'],
]);

export function describeError(code: number): string {
  const number = `QUIC error 0x${code.toString(16)}`;
  return ERRORS.has(code) ? `${ERRORS.get(code)} (${number})` : number;
}
