import { hkdfSync } from 'node:crypto';
import { NONCE_LENGTH } from './message.js';
import type { TokenConfig, TokenKey } from './config.js';
import type { TokenLayout } from './layout.js';
import { NginxQuicLbLayout } from './nginx-quic-lb.js';
import { NginxLayout, type Sha1 } from './nginx.js';
import { NoSharedStateLayout } from './no-shared-state.js';
import { SharedStateLayout } from './shared-state.js';

const KEY_LENGTH = 16;

/** `no-shared-state` derives a key from `secret` if the configuration gives it none. */
export function layoutFor({ format, keys, hostKeys }: TokenConfig, secret: Buffer, sha1: Sha1): TokenLayout {
  switch (format) {
    case 'shared-state':
      return new SharedStateLayout(checked(keys, 127));
    case 'no-shared-state':
      return new NoSharedStateLayout(keys.length > 0 ? checked(keys, 127) : [deriveKey(secret)]);
    case 'nginx-quic-lb':
      return new NginxQuicLbLayout(checked(keys, 255));
    case 'nginx':
      if (hostKeys.length === 0) throw new RangeError('the nginx token format needs a host key');
      return new NginxLayout(hostKeys, sha1);
    default:
      throw new RangeError(`${JSON.stringify(format)} is not a token format`);
  }
}

function checked(keys: readonly TokenKey[], maxSeq: number): readonly TokenKey[] {
  if (keys.length === 0) throw new RangeError('this token format needs at least one key');
  for (const { seq, key, iv } of keys) {
    if (!Number.isInteger(seq) || seq < 0 || seq > maxSeq) {
      throw new RangeError(`a token key's seq must be from 0 to ${maxSeq}, not ${seq}`);
    }
    if (key.length !== KEY_LENGTH || iv.length !== NONCE_LENGTH) {
      throw new RangeError(
        `token key ${seq} needs a key of ${KEY_LENGTH} octets and an IV of ${NONCE_LENGTH}`,
      );
    }
  }
  return keys;
}

function deriveKey(secret: Buffer): TokenKey {
  const material = Buffer.from(
    hkdfSync('sha256', secret, 'quiclb-xdp', 'retry token', KEY_LENGTH + NONCE_LENGTH),
  );
  return { seq: 0, key: material.subarray(0, KEY_LENGTH), iv: material.subarray(KEY_LENGTH) };
}
