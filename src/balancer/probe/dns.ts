// The `dns` probe: one query, and what its answer says.

import dns from 'dns-packet';
import type { DnsProbe } from '../../config/model.js';
import type { Finding } from './findings.js';

const HEADER_LENGTH = 12;
const IS_RESPONSE = 0x80;

/** Without a name it asks for the server's own identity (RFC 4892), which no server passes on to another. */
export function dnsQuery(id: number, { serverName }: DnsProbe): Buffer {
  const question = serverName
    ? ({ name: serverName, type: 'A' } as const)
    : ({ name: 'id.server', type: 'TXT', class: 'CH' } as const);
  return dns.encode({
    type: 'query',
    id,
    flags: serverName ? dns.RECURSION_DESIRED : 0,
    questions: [question],
  });
}

/** The id of the query that a datagram answers, if it can be an answer. */
export function answeredId(datagram: Buffer): number | undefined {
  return datagram.length >= HEADER_LENGTH && datagram[2] & IS_RESPONSE ? datagram.readUInt16BE() : undefined;
}

/** Many servers refuse to tell their identity, which shows as well that they run. */
export function findingOfDnsAnswer(answer: Buffer, { serverName }: DnsProbe): Finding {
  const code = answer[3] & 0xf;
  return serverName && code !== 0 ? { reason: 'dns_error', code } : { reason: 'answered' };
}
