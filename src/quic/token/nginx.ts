// The token that nginx itself makes from its `quic_host_key`:
//   IV (12) ‖ AES-256-GCM(body) ‖ tag
//   body = SHA-1 of the address (20) ‖ expiry (8) ‖ is Retry (1) ‖ ODCID length ‖ ODCID
// nginx ignores what follows the ODCID. There we put 8 octets of the SHA-1 of the Retry's SCID, so that the
// token admits one connection only.
// nginx writes integers in its host's order. This is the layout on 64-bit little-endian Linux.

import { hkdfSync } from 'node:crypto';
import { NONCE_LENGTH, TAG_LENGTH, type TokenMessage } from './message.js';
import { MAX_CID_LENGTH, MIN_ODCID_LENGTH } from '../header.js';
import { copyOctets, Span } from '../octets.js';
import {
  EXPIRY_LENGTH,
  isMarked,
  isOdcidLength,
  loadToken,
  writeUniqueNumber,
  type Claims,
  type TokenFault,
  type TokenLayout,
  type TokenType,
} from './layout.js';

const HASH_START = NONCE_LENGTH;
const HASH_LENGTH = 20;
const EXPIRY_START = HASH_START + HASH_LENGTH;
const IS_RETRY = EXPIRY_START + EXPIRY_LENGTH;
const ODCID_START = IS_RETRY + 2;
const RSCID_HASH_LENGTH = 8;

const AF_INET = 2;
const AF_INET6 = 10;

/** Hashes the first `length` octets of the message into `target`. */
export type Sha1 = (message: Buffer, length: number, target: Buffer) => void;

export class NginxLayout implements TokenLayout {
  /** A token does not name its key. */
  readonly attempts: number;
  private readonly keys: readonly Buffer[];

  constructor(
    hostKeys: readonly Buffer[],
    private readonly sha1: Sha1,
  ) {
    this.keys = hostKeys.map(deriveTokenKey);
    this.attempts = hostKeys.length;
  }

  /** The type is encrypted, but only a Retry token is long enough to hold an ODCID. */
  typeOf(token: Span): TokenType {
    const rest = token.length - ODCID_START - TAG_LENGTH;
    return rest >= MIN_ODCID_LENGTH && rest <= MAX_CID_LENGTH + RSCID_HASH_LENGTH ? 'retry' : 'new-token';
  }

  isOwnRetryToken(token: Span, dcid: Span): boolean {
    return this.typeOf(token) === 'retry' && isMarked(token, 0, dcid);
  }

  compose(message: TokenMessage, type: TokenType, claims: Claims, expiry: number): void {
    const { octets } = message;
    message.bodyStart = writeUniqueNumber(octets, 0, type, claims);
    hashAddress(this.sha1, type, claims).copyTo(octets, HASH_START);
    octets.writeUInt32LE(expiry >>> 0, EXPIRY_START);
    octets.writeUInt32LE(Math.floor(expiry / 2 ** 32), EXPIRY_START + 4);
    octets[IS_RETRY] = type === 'retry' ? 1 : 0;
    octets[ODCID_START - 1] = type === 'retry' ? claims.odcid.length : 0;
    message.bodyEnd =
      type === 'retry'
        ? hashRscid(this.sha1, claims).copyTo(octets, claims.odcid.copyTo(octets, ODCID_START))
        : ODCID_START;
    this.useKey(message, 0);
  }

  prepare(message: TokenMessage, token: Span, _claims: Claims, attempt: number): TokenFault | undefined {
    if (!loadToken(message, token, HASH_START, ODCID_START - HASH_START)) return 'malformed';
    this.useKey(message, attempt);
    return undefined;
  }

  judge({ octets, bodyEnd }: TokenMessage, claims: Claims, now: number): TokenFault | undefined {
    const type = octets[IS_RETRY] === 1 ? 'retry' : 'new-token';
    const odcidLength = type === 'retry' ? octets[ODCID_START - 1] : 0;
    if (type === 'retry' && (!isOdcidLength(odcidLength) || ODCID_START + odcidLength > bodyEnd))
      return 'malformed';
    if (!hashAddress(this.sha1, type, claims).isAt(octets, HASH_START)) return 'wrong-address';
    // nginx allows no skew, so a token that it would refuse is not let through.
    const expiry = octets.readUInt32LE(EXPIRY_START) + octets.readUInt32LE(EXPIRY_START + 4) * 2 ** 32;
    if (Math.floor(now) > expiry) return 'expired';
    // nginx's own Retry tokens end with the ODCID.
    const odcidEnd = ODCID_START + odcidLength;
    if (bodyEnd === odcidEnd + RSCID_HASH_LENGTH && !hashRscid(this.sha1, claims).isAt(octets, odcidEnd))
      return 'wrong-rscid';
    claims.odcid.moveTo(octets, ODCID_START, odcidLength);
    return undefined;
  }

  private useKey(message: TokenMessage, index: number): void {
    message.key = this.keys[index];
    copyOctets(message.octets, 0, NONCE_LENGTH, message.nonce, 0);
    message.aadLength = 0;
  }
}

function deriveTokenKey(hostKey: Buffer): Buffer {
  return Buffer.from(hkdfSync('sha256', hostKey, 'ngx_quic', '\x00\x20\x0cav_token_key\x00', 32));
}

const input = Buffer.alloc(28);
/** Each hash overwrites the last. */
const digest = new Span(Buffer.alloc(HASH_LENGTH));
const shortDigest = new Span(digest.buffer, 0, RSCID_HASH_LENGTH);

/** A Retry token covers the whole `sockaddr_in` or `sockaddr_in6`; a NEW_TOKEN token, the bare address. */
function hashAddress(sha1: Sha1, type: TokenType, { address, port }: Claims): Span {
  if (type === 'new-token') {
    sha1(input, address.copyTo(input, 0), digest.buffer);
    return digest;
  }
  const ipv4 = address.length === 4;
  for (let i = 0; i < input.length; i++) input[i] = 0;
  input[0] = ipv4 ? AF_INET : AF_INET6;
  input.writeUInt16BE(port, 2);
  address.copyTo(input, ipv4 ? 4 : 8);
  sha1(input, ipv4 ? 16 : 28, digest.buffer);
  return digest;
}

function hashRscid(sha1: Sha1, { rscid }: Claims): Span {
  sha1(input, rscid.copyTo(input, 0), digest.buffer);
  return shortDigest;
}
