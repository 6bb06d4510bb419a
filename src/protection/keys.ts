// The keys of Initial packets, which anyone who sees the client's DCID can derive (RFC 9001, section 5.2).

import { HmacSha256 } from '../kernel/openssl.js';
import { QUIC_VERSIONS, type QuicVersion } from '../quic/version.js';

/** For AES-128-GCM with SHA-256, at any level of encryption. */
export class PacketKeys {
  readonly key = Buffer.alloc(16);
  readonly iv = Buffer.alloc(12);
  readonly headerKey = Buffer.alloc(16);
}

export const SECRET_LENGTH = 32;

const SENDER_LABELS = {
  client: label('client in', SECRET_LENGTH),
  server: label('server in', SECRET_LENGTH),
};
const KEY_LABELS = QUIC_VERSIONS.map(({ keyLabelPrefix }) => ({
  key: label(`${keyLabelPrefix} key`, 16),
  iv: label(`${keyLabelPrefix} iv`, 12),
  headerKey: label(`${keyLabelPrefix} hp`, 16),
}));

/** HKDF's two steps are one HMAC each. The first keeps its key, the salt, from one connection to the next. */
const [extract, expand] = [new HmacSha256(), new HmacSha256()];
const secret = Buffer.alloc(SECRET_LENGTH);

/**
 * The keys with which `sender` protects its Initials. `dcid` is that of the client's first Initial, or of
 * its first after a Retry; it stays in force when the client moves on to the server's own CID.
 */
export function initialKeys(
  version: QuicVersion,
  dcid: Buffer,
  sender: 'client' | 'server',
  target = new PacketKeys(),
): PacketKeys {
  extract.sign(version.initialSalt, dcid, secret);
  return packetKeys(version, expand.sign(secret, SENDER_LABELS[sender], secret), target);
}

export function packetKeys(version: QuicVersion, secret: Buffer, target = new PacketKeys()): PacketKeys {
  const labels = KEY_LABELS[QUIC_VERSIONS.indexOf(version)];
  expand.sign(secret, labels.key, target.key);
  expand.sign(secret, labels.iv, target.iv);
  expand.sign(secret, labels.headerKey, target.headerKey);
  return target;
}

/** The message whose HMAC is TLS 1.3's HKDF-Expand-Label, for up to one block (RFC 8446, section 7.1). */
export function label(name: string, length: number, context: Buffer = Buffer.alloc(0)): Buffer {
  const text = Buffer.from(`tls13 ${name}`);
  return Buffer.of(0, length, text.length, ...text, context.length, ...context, 1);
}
