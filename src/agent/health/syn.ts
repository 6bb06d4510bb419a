// The TCP probe that goes through the program: a SYN, and a reset for its answer. The server's program sees neither.

import { randomInt } from 'node:crypto';
import { ACK, RST, SYN } from '../../balancer/packets.js';
import type { Obstacle } from '../../balancer/probe/findings.js';
import { findingOfFailure, SILENCE, type Attempt, type ProbeKind } from './attempt.js';
import type { Paths, SegmentSender } from './paths.js';
import type { Target } from './target.js';

/** In an answer, which starts at the acknowledgement number. */
const FLAGS_AT = 5;

interface SynAttempt extends Attempt {
  readonly sequence: number;
  readonly send: SegmentSender;
}

export class SynProbes implements ProbeKind<SynAttempt> {
  /** Under direct return every server answers from the same address and port, so only the numbers tell them apart. */
  private readonly bySequence = new Map<number, SynAttempt>();

  constructor(private readonly paths: Paths) {}

  start(target: Target, previous: SynAttempt | undefined): SynAttempt | Obstacle {
    const send = this.paths.segmentsTo(target);
    if (typeof send === 'string') return send;
    // If the last reset was lost, the server still has that handshake, and would refuse a SYN with another number.
    const sequence = previous?.sequence ?? this.freeSequence();
    const sent = send(SYN, sequence);
    const finding = sent === 'sent' ? SILENCE : findingOfFailure(sent);
    const attempt = { sequence, send, finding, end: () => void this.bySequence.delete(sequence) };
    this.bySequence.set(sequence, attempt);
    return attempt;
  }

  receive(answer: Buffer): void {
    const [acknowledged, flags] = [answer.readUInt32BE(), answer[FLAGS_AT]];
    const attempt = this.bySequence.get(acknowledged - 1);
    if (!attempt || !(flags & ACK)) return;
    if (flags & RST) attempt.finding = { reason: 'port_closed' };
    else attempt.send(RST, acknowledged);
    if (flags & SYN) attempt.finding = { reason: 'answered' };
  }

  private freeSequence(): number {
    const sequence = randomInt(2 ** 32 - 1);
    return this.bySequence.has(sequence) ? this.freeSequence() : sequence;
  }
}
