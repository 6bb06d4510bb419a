// Reads the server name (RFC 6066, section 3) and the protocols (RFC 7301, section 3.1) from as much of a
// ClientHello as has arrived. Judging the rest is left to the server.

import { CLIENT_HELLO, EXTENSION, MESSAGE_HEADER } from './tls.js';

const VERSION_AND_RANDOM = 34;
/** The sizes of the length fields of the session ID, the cipher suites and the compression methods. */
const SKIPPED_VECTORS = [1, 2, 1];
const HOST_NAME = 0;

export const MAX_NAME_LENGTH = 255;
/** Of the protocols that a client offers, any after these are ignored. */
export const MAX_OFFERED_PROTOCOLS = 32;

/** Each character stands for one octet that a stranger chose, and may be anything. */
export interface Hello {
  readonly serverName?: string;
  readonly alpn: readonly string[];
}

/**
 * Answers as soon as it has seen the name, and the protocols if they are wanted, or else the last extension.
 * So a longer prefix never changes an answer other than `incomplete`.
 */
export function readHello(prefix: Buffer, wantsAlpn: boolean): Hello | 'incomplete' | 'malformed' {
  if (prefix.length < MESSAGE_HEADER) return 'incomplete';
  if (prefix[0] !== CLIENT_HELLO) return 'malformed';
  const end = MESSAGE_HEADER + prefix.readUIntBE(1, 3);
  const available = Math.min(end, prefix.length);
  const lacking = (needed: number): 'incomplete' | 'malformed' => (needed > end ? 'malformed' : 'incomplete');

  let at = MESSAGE_HEADER + VERSION_AND_RANDOM;
  for (const size of SKIPPED_VECTORS) {
    if (at + size > available) return lacking(at + size);
    at += size + prefix.readUIntBE(at, size);
  }
  if (at + 2 > available) return lacking(at + 2);
  if (at + 2 + prefix.readUInt16BE(at) !== end) return 'malformed';
  at += 2;

  let serverName: string | undefined;
  let alpn: string[] | undefined = wantsAlpn ? undefined : [];
  while (at < end && (serverName === undefined || alpn === undefined)) {
    const start = at + 4;
    if (start > available) return lacking(start);
    const type = prefix.readUInt16BE(at);
    at = start + prefix.readUInt16BE(at + 2);
    if (at > end) return 'malformed';
    if (type === EXTENSION.serverName && serverName === undefined) {
      if (at > available) return 'incomplete';
      if ((serverName = readServerName(prefix, start, at)) === undefined) return 'malformed';
    } else if (type === EXTENSION.alpn && alpn === undefined) {
      if (at > available) return 'incomplete';
      if ((alpn = readProtocols(prefix, start, at)) === undefined) return 'malformed';
    }
  }
  return { serverName, alpn: alpn ?? [] };
}

/** The list may in theory hold other kinds of name, but none was ever defined, and servers refuse them. */
function readServerName(octets: Buffer, start: number, end: number): string | undefined {
  const length = end - start - 5;
  const isWellFormed =
    length > 0 &&
    length <= MAX_NAME_LENGTH &&
    octets.readUInt16BE(start) === length + 3 &&
    octets[start + 2] === HOST_NAME &&
    octets.readUInt16BE(start + 3) === length;
  return isWellFormed ? octets.toString('latin1', start + 5, end) : undefined;
}

function readProtocols(octets: Buffer, start: number, end: number): string[] | undefined {
  if (end - start < 4 || octets.readUInt16BE(start) !== end - start - 2) return undefined;
  const protocols: string[] = [];
  for (let at = start + 2; at < end && protocols.length < MAX_OFFERED_PROTOCOLS;) {
    const next = at + 1 + octets[at];
    if (next === at + 1 || next > end) return undefined;
    protocols.push(octets.toString('latin1', at + 1, next));
    at = next;
  }
  return protocols;
}
