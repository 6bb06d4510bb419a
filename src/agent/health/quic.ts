// The QUIC probes: a packet that draws a Version Negotiation, a handshake, or by default the one and then the other.

import { randomBytes } from 'node:crypto';
import { CRYPTO_ERROR, type Finding, type Obstacle, type Reason } from '../../balancer/probe/findings.js';
import { Handshake, type HandshakeAnswer } from '../../balancer/probe/handshake.js';
import { negotiationProbe, offeredVersions } from '../../balancer/probe/negotiation.js';
import type { HandshakeProbe, NegotiationProbe } from '../../config/model.js';
import { parseHeader } from '../../quic/header.js';
import {
  findingOfFailure,
  reject,
  SILENCE,
  unanswered,
  type DatagramAttempt,
  type ProbeKind,
} from './attempt.js';
import type { Paths } from './paths.js';
import { workOf } from './schedule.js';
import type { Target } from './target.js';

const CID_LENGTH = 8;
/** A server that is silent for this long, or for half an interval, may be one that sends no Version Negotiation. */
const FALLBACK_AFTER_MS = 250;
/** It is far more likely to be dead, and thousands may be, so those servers take turns. */
const FALLBACKS_PER_TURN = 4;

interface QuicAttempt extends DatagramAttempt {
  readonly probe: NegotiationProbe | HandshakeProbe;
  /** Every answer has it as its DCID. */
  readonly scid: Buffer;
  readonly send: (datagram: Buffer) => void;
  readonly fallbackAt: number;
  handshake?: Handshake;
  /** The kind of probe that the server has answered last, in this attempt or an earlier one. */
  answers?: QuicAttempt['probe']['type'];
  hasNegotiated?: boolean;
}

export class QuicProbes implements ProbeKind<QuicAttempt> {
  private readonly byCid = new Map<bigint, QuicAttempt>();
  /** The latest attempt of each check that may need its fallback, in the order of their turns. */
  private readonly doubtful = new Map<number, QuicAttempt>();

  constructor(private readonly paths: Paths) {}

  start(target: Target, previous: QuicAttempt | undefined): QuicAttempt | Obstacle {
    const sender = this.paths.datagramsTo(target);
    if (typeof sender === 'string') return sender;
    const [probe, scid, now] = [target.probe as QuicAttempt['probe'], randomCid(), performance.now()];
    const attempt: QuicAttempt = {
      probe,
      scid,
      ...unanswered(previous),
      answers: previous?.answers,
      fallbackAt: now + Math.min(FALLBACK_AFTER_MS, target.health.intervalMs / 2),
      end: () => void this.byCid.delete(scid.readBigUInt64LE()),
      send(datagram) {
        const sent = sender(datagram);
        // A close that cannot be sent takes nothing from the answer that came before it.
        if (sent !== 'sent' && attempt.finding?.reason !== 'answered')
          attempt.finding = findingOfFailure(sent);
      },
    };
    this.byCid.set(scid.readBigUInt64LE(), attempt);

    if (probe.type === 'handshake') return shakeHands(attempt, probe);
    attempt.send(negotiationProbe(scid));
    if (probe.fallback && previous?.answers === 'handshake')
      return Object.assign(shakeHands(attempt, probe.fallback), { work: workOf(probe.fallback) });
    if (probe.fallback && (!previous || previous.finding === SILENCE)) this.doubtful.set(target.id, attempt);
    return attempt;
  }

  /** Call it once in a turn, after the answers have been received. */
  tryFallbacks(): void {
    let left = FALLBACKS_PER_TURN;
    const now = performance.now();
    for (const [id, attempt] of this.doubtful) {
      const isSilent = attempt.finding === SILENCE && this.attemptWith(attempt.scid) === attempt;
      if (isSilent && attempt.fallbackAt > now) continue;
      this.doubtful.delete(id);
      if (!isSilent) continue;
      shakeHands(attempt, (attempt.probe as NegotiationProbe).fallback as HandshakeProbe);
      if (--left === 0) return;
    }
  }

  /** `quoted` is the start of the probe that an ICMP error is about. */
  reject(quoted: Buffer, reason: Reason): void {
    const header = parseHeader(quoted);
    const attempt = header?.form === 'long' && this.attemptWith(header.scid);
    if (attempt) reject(attempt, reason);
  }

  receive(datagram: Buffer): void {
    const header = parseHeader(datagram);
    const attempt = header?.form === 'long' && this.attemptWith(header.dcid);
    if (!attempt) return;
    attempt.rejection = undefined;
    const versions = attempt.probe.type === 'version-negotiation' && offeredVersions(datagram);
    if (versions) {
      attempt.finding = { reason: versions.length > 0 ? 'answered' : 'no_version' };
      attempt.answers = 'version-negotiation';
      attempt.hasNegotiated = true;
      return;
    }
    // Even where it no longer decides, as it has a connection to close.
    attempt.handshake?.receive(datagram);
    const finding = attempt.handshake && findingOfHandshake(attempt.handshake.answer, attempt.probe);
    if (!finding || attempt.hasNegotiated) return;
    attempt.finding = finding;
    attempt.answers = 'handshake';
  }

  private attemptWith(cid: Buffer): QuicAttempt | undefined {
    return cid.length === CID_LENGTH ? this.byCid.get(cid.readBigUInt64LE()) : undefined;
  }
}

function shakeHands(attempt: QuicAttempt, probe: HandshakeProbe): QuicAttempt {
  attempt.handshake = new Handshake({ ...probe, scid: attempt.scid }, attempt.send);
  return attempt;
}

let randomness = Buffer.alloc(0);

/** One call for many, as there may be tens of thousands of probes a second. */
function randomCid(): Buffer {
  if (randomness.length === 0) randomness = randomBytes(512 * CID_LENGTH);
  const cid = randomness.subarray(0, CID_LENGTH);
  randomness = randomness.subarray(CID_LENGTH);
  return cid;
}

function findingOfHandshake(answer: HandshakeAnswer, { type }: QuicAttempt['probe']): Finding | undefined {
  switch (answer.kind) {
    case 'accepted':
      return { reason: 'answered' };
    case 'closed':
      // The fallback only guesses at a name and a protocol, so a TLS alert shows as much as an acceptance.
      if (type !== 'handshake' && (answer.errorCode & ~0xff) === CRYPTO_ERROR) return { reason: 'answered' };
      return { reason: 'handshake_refused', code: answer.errorCode };
    case 'other versions':
      return { reason: answer.versions.length > 0 ? 'other_version' : 'no_version' };
    case 'silent':
      return undefined;
  }
}
