// Whether `stamp` can make nginx issue the CIDs of a config.

import { routableLength, type CidConfig } from '../../quic/cid/config.js';

/** nginx takes this many octets of each CID from its socket's cookie, and draws the other 12 at random. */
export const STAMP_LENGTH = 8;
export const NGINX_CID_LENGTH = 20;

export const STAMP_MODEL = '"sid_len": 2, "nonce_len": 5, "extra_len": 12';

/** Why it cannot, or undefined if it can. */
export function stampMisfit(config: CidConfig): string | undefined {
  if (config.format !== 'ietf') return `its format is ${config.format}, not ietf`;
  const length = routableLength(config);
  if (length <= STAMP_LENGTH) return undefined;
  return `its first octet, SID and nonce take ${length} octets, and nginx leaves ${STAMP_LENGTH}`;
}

/** For `check`. */
export function describeStampFit(configs: readonly CidConfig[]): string {
  const fitting = configs.find((config) => !stampMisfit(config));
  if (fitting) return `a stock nginx can issue config ${fitting.id}`;
  const reasons = configs.map((config) => `config ${config.id} (${stampMisfit(config)})`);
  return `a stock nginx cannot issue ${reasons.join(' or ')}; ${STAMP_MODEL} in ietf would fit`;
}
