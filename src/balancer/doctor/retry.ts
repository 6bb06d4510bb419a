// Whether a server understands the balancer's Retry tokens. It is shown one as if the client had had a Retry, so the
// mode does not matter, and no client gets one.

import { randomBytes } from 'node:crypto';
import type { Retry } from '../../config/model.js';
import { retryCid } from '../../quic/cid/index.js';
import { MAX_CID_LENGTH, MIN_ODCID_LENGTH } from '../../quic/header.js';
import { ORIGINAL_DESTINATION_CID, RETRY_SOURCE_CID } from '../../protection/key-exchange.js';
import { Tokens } from '../../quic/token/index.js';
import { fail, ok, warn, type Outcome } from './checks.js';
import type { Prober } from './prober.js';
import { converse } from './quic-tries.js';
import type { Target } from './target.js';

type Reception = 'accepted' | 'unreadable' | keyof typeof REFUSALS;

const REFUSALS = {
  rejected: 'it closes a connection that brings our Retry token',
  dropped: 'it drops an Initial that brings our Retry token',
  retried: 'it answers our Retry token with a Retry of its own, which clients ignore',
  ignored: 'it takes our Retry token for none, so clients reject its handshake',
};

/** By how much a token's date is moved, to see whether the server's clock is at fault. */
const CLOCK_OFFSETS = [
  [10, 'some seconds'],
  [300, 'minutes'],
  [7200, 'up to two hours'],
  [366 * 86_400, 'hours or more'],
] as const;

export async function checkRetry(prober: Prober, target: Target, retry: Retry): Promise<Outcome> {
  const reception = await offerToken(prober, target, retry, 0);
  if (reception === 'accepted') return ok(`it accepts our Retry tokens (${retry.token.format})`);
  if (reception === 'unreadable')
    return warn(
      'token_unverified',
      'it goes on with a Retry token, but whether it has understood it could not be read',
      'Try a real client while Retry is active.',
    );

  const harm = 'While Retry is active, all its new connections fail';
  const later = await Promise.all(
    CLOCK_OFFSETS.map(([seconds]) => offerToken(prober, target, retry, seconds)),
  );
  const [, offset] = CLOCK_OFFSETS[later.indexOf('accepted')] ?? [];
  if (offset) {
    return fail(
      'clock_skew',
      `its clock is ${offset} ahead of this host's, so our Retry tokens have expired when they arrive. ${harm}`,
      'Synchronise both clocks, as with chrony or systemd-timesyncd.',
    );
  }
  return fail(
    reception === 'ignored' ? 'token_ignored' : 'token_refused',
    `${REFUSALS[reception]}. ${harm}`,
    remedyFor(retry),
  );
}

async function offerToken(
  prober: Prober,
  target: Target,
  { token }: Retry,
  offsetSeconds: number,
): Promise<Reception> {
  const { hostKey } = target.server;
  const tokens = new Tokens(
    hostKey ? { ...token, hostKeys: [hostKey] } : token,
    () => Date.now() + 1000 * offsetSeconds,
  );
  const odcid = randomBytes(MIN_ODCID_LENGTH);
  let rscid: Buffer = odcid;
  const { answer, parameters } = await converse(prober, target, {
    afterRetry: (client) => {
      rscid = retrySourceCid(target);
      return { dcid: rscid, token: tokens.makeRetryToken(client, odcid, rscid) };
    },
  });
  if (answer.retried) return 'retried';
  if (answer.kind !== 'accepted') return answer.kind === 'silent' ? 'dropped' : 'rejected';
  if (!parameters) return 'unreadable';
  // What every client checks (RFC 9000, section 7.3).
  const repeatsBoth =
    parameters.get(ORIGINAL_DESTINATION_CID)?.equals(odcid) &&
    parameters.get(RETRY_SOURCE_CID)?.equals(rscid);
  return repeatsBoth ? 'accepted' : 'ignored';
}

function retrySourceCid({ server: { sids }, slotted: { service } }: Target): Buffer {
  for (const config of service.cidConfigs) {
    const id = sids.find(({ configId }) => configId === config.id);
    if (id) return retryCid(config, id.sid);
  }
  return randomBytes(service.learnCids?.cidLength ?? MAX_CID_LENGTH);
}

function remedyFor({ token: { format } }: Retry): string {
  if (format === 'nginx')
    return 'Its quic_host_key file must be the same as its "host_key_file" here. Only nginx reads these tokens.';
  const keys = format === 'no-shared-state' ? '' : ', with the same "keys"';
  return `The server must read ${format} tokens${keys}. For nginx use "token_format": "nginx"; for other stock servers remove "retry".`;
}
