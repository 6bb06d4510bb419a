import { randomInt } from 'node:crypto';
import { type Aes, aesFor, type CidCipher } from './aes.js';
import { type CidConfig, type CidEncoding, type CidFormat, CONFIG_ID_BITS } from './config.js';
import { fourPassDraft11 } from './four-pass-draft11.js';
import { fourPass } from './four-pass.js';
import { mvfstV1Sid, packMvfstV1 } from './mvfst-v1.js';
import { singlePass } from './single-pass.js';
import { threePass } from './three-pass.js';

/** The limit of QUIC versions 1 and 2. */
export const MAX_CID_LENGTH = 20;

export interface DecodedCid {
  readonly config: CidConfig;
  readonly sid: Buffer;
  readonly nonce: Buffer;
}

export interface UnroutableCid {
  /** `reserved-config` is the all-ones config id, by which a server says that it has no config. */
  readonly unroutable: 'too-short' | 'unknown-config' | 'reserved-config';
}

const CIPHERS: Partial<Record<CidEncoding, CidCipher>> = {
  'single-pass': singlePass,
  'four-pass': fourPass,
  'four-pass-draft11': fourPassDraft11,
  'three-pass': threePass,
};

/**
 * Lays out one CID. The caller answers for the nonce being new: servers should use CidGenerator.
 * Bits that the format leaves to chance (in mvfst's and msquic's first octets) are random.
 */
export function encodeCid(
  config: CidConfig,
  sid: Buffer,
  nonce: Buffer,
  extra: Buffer = Buffer.alloc(config.extraLength),
): Buffer {
  checkLength('server ID', sid, config.sidLength);
  checkLength('nonce', nonce, config.nonceLength);
  checkLength('extra field', extra, config.extraLength);
  if (config.encoding === 'mvfst-v1') {
    return Buffer.concat([packMvfstV1(config.id, sid, randomInt(64)), nonce, extra]);
  }
  const plaintext = Buffer.concat([sid, nonce]);
  const body = CIPHERS[config.encoding]?.encrypt(aesOf(config), plaintext, sid.length) ?? plaintext;
  return Buffer.concat([Buffer.of(firstOctet(config)), body, extra]);
}

/**
 * Reads a CID under the configs of one service, as the data plane does. Lengths come from the
 * config, never from the CID, so whatever follows the nonce is ignored.
 */
export function decodeCid(configs: readonly CidConfig[], cid: Buffer): DecodedCid | UnroutableCid {
  if (cid.length === 0) return { unroutable: 'too-short' };
  const config = configs.find(({ format, id }) => configIdOf(format, cid) === id);
  if (!config) {
    const reserved = configs.some(({ format }) => configIdOf(format, cid) === reservedId(format));
    return { unroutable: reserved ? 'reserved-config' : 'unknown-config' };
  }
  const { encoding, sidLength, nonceLength } = config;
  const end = 1 + sidLength + nonceLength;
  if (cid.length < end) return { unroutable: 'too-short' };

  const body = cid.subarray(1, end);
  const plaintext = CIPHERS[encoding]?.decrypt(aesOf(config), body, sidLength) ?? Buffer.from(body);
  const sid = encoding === 'mvfst-v1' ? mvfstV1Sid(cid) : plaintext.subarray(0, sidLength);
  return { config, sid, nonce: plaintext.subarray(sidLength) };
}

/** The config id that a CID of one octet or more carries. */
export function configIdOf(format: CidFormat, cid: Buffer): number {
  return cid[0] >> (8 - CONFIG_ID_BITS[format]);
}

export function checkLength(field: string, value: Buffer, length: number): void {
  if (!(value instanceof Uint8Array)) throw new TypeError(`The ${field} must be a Buffer.`);
  if (value.length !== length) {
    throw new RangeError(`The ${field} has ${value.length} octets, but this CID config takes ${length}.`);
  }
}

function reservedId(format: CidFormat): number | undefined {
  return format === 'mvfst' || format === 'msquic' ? undefined : 2 ** CONFIG_ID_BITS[format] - 1;
}

function firstOctet({ format, id, sidLength, nonceLength, extraLength }: CidConfig): number {
  const lowBits = 8 - CONFIG_ID_BITS[format];
  const top = id << lowBits;
  if (format === 'mvfst' || format === 'msquic') return top | randomInt(2 ** lowBits);
  // Envoy leaves its worker octet out of the length, and finds that octet by it. Draft 07 counts all.
  return top | (sidLength + nonceLength + (format === 'draft-07' ? extraLength : 0));
}

function aesOf({ encoding, key, sidLength, nonceLength }: CidConfig): Aes {
  if (key?.length !== 16) throw new RangeError(`A ${encoding} CID config needs a key of 16 octets.`);
  // A partial block would stay in the shared context and spoil every later CID.
  if (encoding === 'single-pass' && sidLength + nonceLength !== 16) {
    throw new RangeError('A single-pass CID config needs a server ID and a nonce of 16 octets together.');
  }
  return aesFor(key);
}
