// Inputs that the tests of tokens, headers and the Retry service share.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { Span } from '../../src/quic/octets.js';
import { RETRY_OVERHEAD, writeRetry, type RetryFields } from '../../src/protection/retry.js';
import type { TokenConfig, TokenFormat } from '../../src/quic/token/index.js';
import { findVersion } from '../../src/quic/version.js';
import { sharedFile } from '../support/needs.js';

export const hex = (text: string) => Buffer.from(text, 'hex');

export const vectors = (context: Mocha.Context, name: string) =>
  JSON.parse(readFileSync(sharedFile(context, `vectors/${name}`), 'utf8'));

export const octets = (minLength: number, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array));

export const tokenKey = (seq: number) => ({ seq, key: randomBytes(16), iv: randomBytes(12) });

export function tokenConfig(format: TokenFormat, seq = 3): TokenConfig {
  const nginx = format === 'nginx';
  return {
    format,
    keys: nginx ? [] : [tokenKey(seq)],
    hostKeys: nginx ? [randomBytes(40)] : [],
    lifetimeSeconds: 5,
  };
}

export { initial } from '../../testbed/initial.js';

/** The fields of a Retry packet. */
export function readRetry(packet: Buffer) {
  const scidStart = 7 + packet[5];
  const tokenStart = scidStart + packet[scidStart - 1];
  return {
    version: packet.readUInt32BE(1),
    dcid: packet.subarray(6, scidStart - 1),
    scid: packet.subarray(scidStart, tokenStart),
    token: packet.subarray(tokenStart, -16),
  };
}

export function flipped(original: Buffer, index: number, bits = 1): Buffer {
  const copy = Buffer.from(original);
  copy[index] ^= bits;
  return copy;
}

/** The packet that `writeRetry` makes. */
export function encodeRetry(
  version: number,
  { odcid, dcid, scid, token }: Record<keyof RetryFields, Buffer>,
): Buffer {
  const fields = {
    odcid: new Span(odcid),
    dcid: new Span(dcid),
    scid: new Span(scid),
    token: new Span(token),
  };
  const target = Buffer.alloc(RETRY_OVERHEAD + token.length);
  return target.subarray(1 + odcid.length, writeRetry(findVersion(version)!, fields, target));
}
