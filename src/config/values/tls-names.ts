// Readers for the names that a ClientHello carries: of servers, and of protocols.

import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { BadValue, readTrimmed } from './readers.js';

const MAX_PROTOCOL_LENGTH = 32;

export function readText(value: unknown, example: string): string {
  return readTrimmed(value, 'text', `Write something like "${example}".`);
}

/** As a client sends it: in lower-case ASCII, with no dot at the end. Undefined if it is no host name. */
export function asHostName(text: string): string | undefined {
  // The conversion would silently cut a name short at any of these characters.
  const name = /[/?#\\]/.test(text) ? '' : domainToASCII(text).replace(/\.$/, '');
  return name.length <= 253 && /^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(name) && !isIP(name) ? name : undefined;
}

export function readServerName(value: unknown): string {
  const name = asHostName(readText(value, 'example.com'));
  if (name !== undefined) return name;
  throw new BadValue(
    'this is not a host name',
    'Write a name in the certificate, such as "example.com": no address, wildcard, scheme or port.',
  );
}

export function readProtocol(value: unknown): string {
  const protocol = readText(value, 'h3');
  if (protocol.length <= MAX_PROTOCOL_LENGTH && /^[!-~]+$/.test(protocol) && !protocol.includes(','))
    return protocol;
  throw new BadValue('this is not the name of one protocol', 'Write "h3", or a list such as ["h3", "doq"].');
}
