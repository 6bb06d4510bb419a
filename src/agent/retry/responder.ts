// The rules of the Retry Offload draft in active mode, applied to a batch of Initials. Everything
// that a packet needs lives in a `Job`, and jobs are used again, so a flood makes no garbage.

import type { Server } from '../../config/model.js';
import { GcmBatch } from '../../quic/gcm-batch.js';
import {
  LongHeaderReader,
  MAX_CID_LENGTH,
  MIN_INITIAL_DATAGRAM,
  MIN_ODCID_LENGTH,
} from '../../quic/header.js';
import { Span } from '../../quic/octets.js';
import { RETRY_OVERHEAD, writeRetry } from '../../quic/retry.js';
import { Claims, MAX_TOKEN_LENGTH, tokenMessage, type TokenFault } from '../../quic/token/layout.js';
import { Frame } from './frame.js';
import { OUTCOME_OF_FAULT, type Outcome } from './outcomes.js';
import type { Rules } from './rules.js';

/** One Initial on its way through. The caller sets `frame`, `rules` and `server`. */
export class Job {
  readonly frame = new Frame();
  rules!: Rules;
  /** The server that the kernel would send this connection to. */
  server: Server | undefined;
  /** For `retry_sent`, `frame` has become the Retry. Otherwise it is untouched. */
  outcome: Outcome = 'drop_malformed';

  checking = false;
  readonly header = new LongHeaderReader();
  readonly claims = new Claims();
  readonly message = tokenMessage();
  readonly scid = Buffer.alloc(MAX_CID_LENGTH);
  readonly retry = {
    odcid: this.header.dcid,
    dcid: this.header.scid,
    scid: this.claims.rscid,
    token: new Span(),
  };
}

export class Responder {
  private readonly gcm = new GcmBatch();
  private readonly packet = Buffer.alloc(RETRY_OVERHEAD + MAX_TOKEN_LENGTH);

  /** Gives the first `count` jobs their outcomes. `now` is in Unix seconds. */
  decide(jobs: readonly Job[], count: number, now: number): void {
    for (let i = 0; i < count; i++) screen(jobs[i]);
    let attempt = 0;
    while (this.checkTokens(jobs, count, attempt, now)) attempt++;
    this.makeRetries(jobs, count, Math.floor(now));
  }

  /** Tries one key on each unchecked token. Returns whether any has another key to try. */
  private checkTokens(jobs: readonly Job[], count: number, attempt: number, now: number): boolean {
    for (let i = 0; i < count; i++) {
      const job = jobs[i];
      if (!job.checking) continue;
      const fault = job.rules.layout.prepare(job.message, job.header.token, job.claims, attempt);
      if (fault === undefined) this.gcm.add(job.message);
      else settle(job, fault);
    }
    this.gcm.open();

    let more = false;
    for (let i = 0; i < count; i++) {
      const job = jobs[i];
      if (!job.checking) continue;
      const { layout } = job.rules;
      if (job.message.authentic) settle(job, layout.judge(job.message, job.claims, now));
      else if (attempt + 1 === layout.attempts) settle(job, 'not-authentic');
      else more = true;
    }
    return more;
  }

  private makeRetries(jobs: readonly Job[], count: number, now: number): void {
    for (let i = 0; i < count; i++) {
      const { outcome, rules, server, header, claims, message, scid } = jobs[i];
      if (outcome !== 'retry_sent') continue;
      claims.odcid.moveTo(header.dcid.buffer, header.dcid.start, header.dcid.length);
      claims.rscid.moveTo(scid, 0, rules.cidsFor(server).writeNext(scid));
      rules.layout.compose(message, 'retry', claims, now + rules.lifetimeSeconds);
      this.gcm.add(message);
    }
    this.gcm.seal();

    for (let i = 0; i < count; i++) {
      const { outcome, frame, header, message, retry } = jobs[i];
      if (outcome !== 'retry_sent') continue;
      retry.token.moveTo(message.octets, 0, message.length);
      const end = writeRetry(header.version, retry, this.packet);
      frame.turnInto(this.packet, 1 + retry.odcid.length, end);
    }
  }
}

/** Settles all that needs no cryptography, and marks the tokens to be checked. */
function screen(job: Job): void {
  const { frame, header, claims, rules } = job;
  job.checking = false;
  if (!readInitial(job)) {
    job.outcome = 'drop_malformed';
  } else if (!frame.hasUnicastSource()) {
    job.outcome = 'drop_bad_source';
  } else {
    frame.locateSource(claims.address);
    claims.port = frame.sourcePort;
    claims.rscid.moveTo(header.dcid.buffer, header.dcid.start, header.dcid.length);
    job.checking = header.token.length > 0 && (rules.readsNewTokens || hasRetryToken(job));
    if (!job.checking) job.outcome = withoutProof(job);
  }
}

function readInitial({ frame, header }: Job): boolean {
  if (!frame.isWhole()) return false;
  const { memory, payloadStart, payloadEnd } = frame;
  return (
    payloadEnd - payloadStart >= MIN_INITIAL_DATAGRAM &&
    header.read(memory, payloadStart, payloadEnd) &&
    header.type === 'initial'
  );
}

function settle(job: Job, fault: TokenFault | undefined): void {
  job.checking = false;
  if (fault === undefined) job.outcome = 'admitted';
  // A client accepts only one Retry, so a second would be traffic to no purpose.
  else job.outcome = hasRetryToken(job) ? OUTCOME_OF_FAULT[fault] : withoutProof(job);
}

function hasRetryToken({ rules, header }: Job): boolean {
  return rules.layout.typeOf(header.token) === 'retry';
}

/** No client starts with a DCID so short, and no token format has room for one. */
function withoutProof({ header }: Job): Outcome {
  return header.dcid.length >= MIN_ODCID_LENGTH ? 'retry_sent' : 'drop_malformed';
}
