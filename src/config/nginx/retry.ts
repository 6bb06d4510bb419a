// nginx-quic-lb has Retry settings for each conf_id. A client's first DCID is random, so they cannot
// sensibly differ, and become one setting for the service.

import { DAY_MS } from '../schema.js';
import { textKeyAsHex, type LbEntry } from './lb-file.js';
import type { Origins } from './origins.js';

const MAX_LIFETIME_SECONDS = DAY_MS / 1000;

export function translateRetry(entries: readonly LbEntry[], origins: Origins): object | undefined {
  const usable = entries.filter(hasUsableTokens);
  const active = usable.filter((entry) => entry.retry_service_ctx?.retry_mode === 'active');
  const chosen = active.length > 0 ? active : usable.slice(0, 1);
  if (chosen.length === 0) return undefined;
  const cursor = chosen[0].cursor.at('retry_service_ctx');
  if (active.length > 0 && active.length < entries.length) {
    cursor.warn('Retry is active for only some entries. Here it covers the whole service.');
  }

  const keys = new Map<number, { seq: number; key?: string; iv?: string }>();
  let lifetime: number | undefined;
  for (const entry of chosen) {
    entry.retry_service_ctx?.retry_token_enc_info?.forEach((info, index) => {
      const item = entry.cursor.at('retry_service_ctx', 'retry_token_enc_info', index);
      const seq = info.retry_key_seq;
      const key = textKeyAsHex(info.retry_token_key, 16, item.at('retry_token_key'));
      const iv = textKeyAsHex(info.retry_token_iv_material, 12, item.at('retry_token_iv_material'));
      const earlier = keys.get(seq);
      if (!earlier) keys.set(seq, origins.mark({ seq, key, iv }, item.place));
      else if (earlier.key !== key || earlier.iv !== iv) {
        item
          .at('retry_key_seq')
          .error(`another key also has the number ${seq}`, 'Give each key its own number.');
      }
      // The first key makes the tokens, so its lifetime is the one that counts.
      if (keys.size > 1 || earlier) return;
      lifetime = info.retry_token_life_time;
      if (lifetime === undefined || lifetime <= MAX_LIFETIME_SECONDS) return;
      item.at('retry_token_life_time').warn(`cut to the limit of ${MAX_LIFETIME_SECONDS} seconds.`);
      lifetime = MAX_LIFETIME_SECONDS;
    });
  }
  if ([...keys.values()].some(({ key, iv }) => !key || !iv)) return undefined;
  const mode = active.length > 0 ? 'active' : 'inactive';
  return origins.mark(
    { mode, token_format: 'nginx-quic-lb', keys: [...keys.values()], lifetime },
    cursor.place,
  );
}

function hasUsableTokens({ retry_service_ctx: context, cursor }: LbEntry): boolean {
  if (!context) return false;
  if (context.retry_method === 'shared_state' && context.retry_token_enc_info) return true;
  if (context.retry_mode === 'inactive') return false;
  if (context.retry_method === 'no_state') {
    cursor
      .at('retry_service_ctx', 'retry_method')
      .error(
        'nginx-quic-lb never implemented no_state',
        'Use "shared_state", or a conf.json with "token_format": "no-shared-state".',
      );
  } else {
    cursor
      .at('retry_service_ctx')
      .error(
        'Retry is active without retry_token_enc_info; the tokens of 2020 hold no original DCID, so they cannot serve QUIC v1',
        'Set "retry_mode" to "inactive", or add "retry_token_enc_info" and update the servers.',
      );
  }
  return false;
}
