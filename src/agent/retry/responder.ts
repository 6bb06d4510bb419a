// The rules of the Retry Offload draft in active mode, applied to one Initial.

import { AesGcm } from '../../kernel/openssl.js';
import { RETRY_OVERHEAD, writeRetry } from '../../protection/retry.js';
import { MAX_CID_LENGTH, MIN_INITIAL_DATAGRAM, MIN_ODCID_LENGTH } from '../../quic/header.js';
import { Span } from '../../quic/octets.js';
import { openToken, type TokenLayout } from '../../quic/token/layout.js';
import { MAX_TOKEN_LENGTH } from '../../quic/token/message.js';
import type { Job } from '../initials/job.js';
import { OUTCOME_OF_FAULT, type Outcome } from '../initials/outcomes.js';

const gcm = new AesGcm();
const scid = Buffer.alloc(MAX_CID_LENGTH);
const packet = Buffer.alloc(RETRY_OVERHEAD + MAX_TOKEN_LENGTH);

/**
 * With `retry_sent` the job's frame has become the Retry. With `admitted` it is to be forwarded.
 * `now` is in Unix seconds.
 */
export function respond(job: Job, now: number): Outcome {
  const { frame, header, claims, rules } = job;
  if (job.isEarlyData) return 'admitted';
  if (!readInitial(job)) return 'drop_malformed';
  if (!frame.hasUnicastSource()) return 'drop_bad_source';

  frame.locateSource(claims.address);
  claims.port = frame.sourcePort;
  const layout = header.token.length > 0 ? rules.readerOf(header.token, header.dcid, job.server) : undefined;
  return (layout && checkToken(job, layout, now)) ?? makeRetry(job, now);
}

function readInitial({ frame, header }: Job): boolean {
  if (!frame.isWhole()) return false;
  const { memory, payloadStart, payloadEnd } = frame;
  return (
    payloadEnd - payloadStart >= MIN_INITIAL_DATAGRAM &&
    header.read(memory, payloadStart, Math.min(payloadEnd, frame.end)) &&
    header.type === 'initial'
  );
}

/** Undefined if the token is as good as none. A client accepts only one Retry, so one that has had ours gets no second. */
function checkToken(job: Job, layout: TokenLayout, now: number): Outcome | undefined {
  const { rules, message, claims } = job;
  const { token, dcid } = job.header;
  claims.rscid.moveTo(dcid.buffer, dcid.start, dcid.length);
  const unopened = openToken(layout, message, token, claims, gcm);
  if (unopened) return rules.layout.isOwnRetryToken(token, dcid) ? OUTCOME_OF_FAULT[unopened] : undefined;
  const fault = layout.judge(message, claims, now);
  if (fault) return rules.layout.typeOf(token) === 'retry' ? OUTCOME_OF_FAULT[fault] : undefined;
  job.swapsToken = rules.swapsTokens && layout === rules.layout;
  return 'admitted';
}

function makeRetry({ frame, header, rules, server, claims, message }: Job, now: number): Outcome {
  // No client starts with a DCID so short, and no token format has room for one.
  if (header.dcid.length < MIN_ODCID_LENGTH) return 'drop_malformed';
  claims.odcid.moveTo(header.dcid.buffer, header.dcid.start, header.dcid.length);
  claims.rscid.moveTo(scid, 0, rules.cidsFor(server).writeNext(scid));
  rules.layout.compose(message, 'retry', claims, Math.floor(now) + rules.lifetimeSeconds);
  gcm.seal(message);

  const token = new Span(message.octets, 0, message.length);
  const fields = { odcid: header.dcid, dcid: header.scid, scid: claims.rscid, token };
  frame.turnInto(packet, 1 + header.dcid.length, writeRetry(header.version, fields, packet));
  return 'retry_sent';
}
