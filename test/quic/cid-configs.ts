import type { CidConfig, CidEncoding, CidFormat } from '../../src/quic/cid/index.js';

export const hex = (text: string) => Buffer.from(text, 'hex');

/** Every [sid_len, nonce_len] that the draft allows. */
export const LENGTH_PAIRS = Array.from({ length: 15 }, (_, i) => i + 1).flatMap((sidLength) =>
  Array.from({ length: 16 - sidLength }, (_, i) => [sidLength, i + 4]),
);

export function cidConfig(
  format: CidFormat,
  encoding: CidEncoding,
  sidLength: number,
  nonceLength: number,
  rest: Partial<CidConfig> = {},
): CidConfig {
  return { format, id: 0, encoding, sidLength, nonceLength, extraLength: 0, ...rest };
}

export function ietfConfig(sidLength: number, nonceLength: number, rest: Partial<CidConfig> = {}) {
  const cipher = sidLength + nonceLength === 16 ? 'single-pass' : 'four-pass';
  return cidConfig('ietf', rest.key ? cipher : 'clear', sidLength, nonceLength, rest);
}
