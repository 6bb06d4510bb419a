import { randomInt } from 'node:crypto';
import { type Aes, aesFor } from './aes.js';
import { cipherOf } from './ciphers.js';
import { type CidConfig, type CidFormat, CONFIG_ID_BITS, routableLength } from './config.js';
import { Bodies } from './encrypt.js';
import { mvfstV1Sid, packMvfstV1 } from './mvfst-v1.js';

export interface DecodedCid {
  readonly config: CidConfig;
  readonly sid: Buffer;
  readonly nonce: Buffer;
}

export interface UnroutableCid {
  /** `reserved-config` is the all-ones config id, by which a server says that it has no config. */
  readonly unroutable: 'too-short' | 'unknown-config' | 'reserved-config';
}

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
  const cipher = cipherOf(config);
  const body = Buffer.concat(cipher?.nonceStart === 0 ? [nonce, sid] : [sid, nonce]);
  if (cipher) new Bodies(body).encrypt(aesOf(config), cipher);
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
  const end = routableLength(config);
  if (cid.length < end) return { unroutable: 'too-short' };

  const body = Buffer.from(cid.subarray(1, end));
  const cipher = cipherOf(config);
  if (cipher) new Bodies(body).decrypt(aesOf(config), cipher);
  const { sidStart = 0, nonceStart = sidLength } = cipher ?? {};
  const sid = encoding === 'mvfst-v1' ? mvfstV1Sid(cid) : body.subarray(sidStart, sidStart + sidLength);
  return { config, sid, nonce: body.subarray(nonceStart, nonceStart + nonceLength) };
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
  // Any other length would be cut or padded to a block, and could not be decrypted.
  if (encoding === 'single-pass' && sidLength + nonceLength !== 16) {
    throw new RangeError('A single-pass CID config needs a server ID and a nonce of 16 octets together.');
  }
  return aesFor(key);
}
