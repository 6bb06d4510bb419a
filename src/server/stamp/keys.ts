// Which CIDs `stamp` issues for a server, as the map `keys` describes them. Pure, but for random secrets.

import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { encryptionKeys } from '../../compile/cid/aes.js';
import type { Server, Service } from '../../config/model.js';
import { STAMP_LENGTH, STAMP_MODEL, stampMisfit } from '../../config/service/stamp-fit.js';
import { quote } from '../../config/values/text.js';
import { UsageError } from '../../errors.js';
import { encodeCid } from '../../quic/cid/codec.js';
import { type CidConfig, routableLength } from '../../quic/cid/config.js';
import { toBigInt } from '../../quic/cid/integers.js';

export interface Identity {
  readonly config: CidConfig;
  readonly sid: Buffer;
}

/** A `struct stamp_key`. */
export interface StampKey {
  readonly prefix: bigint;
  readonly nonce_bits: number;
  readonly filler_bits: number;
  readonly cipher_length: number;
  readonly round_keys: readonly number[];
}

/** The server's first SID in the first config that fits. */
export function chooseIdentity(service: Service, server: Server): Identity {
  const identities = service.cidConfigs.flatMap((config) =>
    server.sids.filter(({ configId }) => configId === config.id).map(({ sid }) => ({ config, sid })),
  );
  const fitting = identities.find(({ config }) => !stampMisfit(config));
  if (fitting) return fitting;
  const reasons = [...new Set(identities.map(({ config }) => config))].map(
    (config) => `CID config ${config.id} does not fit nginx: ${stampMisfit(config)}`,
  );
  throw new UsageError(
    reasons.join('; ') || `the server ${quote(server.name)} has no server ID`,
    `Give the service a CID config of the ietf format, such as {${STAMP_MODEL}} with a key, and the server a "sid" in it.`,
  );
}

/** In a clear config, a secret of our own shuffles the nonce, so that it shows neither a worker nor a count. */
function keyFor({ config, sid }: Identity): StampKey {
  const { key, sidLength, nonceLength } = config;
  const firstOctet = encodeCid(config, sid, Buffer.alloc(nonceLength)).subarray(0, 1);
  return {
    prefix: toBigInt(Buffer.concat([firstOctet, sid])),
    nonce_bits: 8 * nonceLength,
    filler_bits: 8 * (STAMP_LENGTH - routableLength(config)),
    cipher_length: key ? sidLength + nonceLength : nonceLength,
    round_keys: encryptionKeys(key ?? randomBytes(16)),
  };
}

/** The key for `identity`, and then the earlier ones. If it is among those already, that entry moves to the front. */
export function nextKeys(identity: Identity, earlier: readonly StampKey[]): StampKey[] {
  const fresh = keyFor(identity);
  const comparable = (key: StampKey): object => ({
    ...key,
    round_keys: identity.config.key && [...key.round_keys],
  });
  const same = earlier.find((key) => isDeepStrictEqual(comparable(key), comparable(fresh)));
  return [same ?? fresh, ...earlier.filter((key) => key !== same)];
}
