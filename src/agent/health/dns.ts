// Sends `dns` probes, and matches their answers by the query's id.

import { randomInt } from 'node:crypto';
import { answeredId, dnsQuery, findingOfDnsAnswer } from '../../balancer/probe/dns.js';
import type { Obstacle, Reason } from '../../balancer/probe/findings.js';
import type { DnsProbe } from '../../config/model.js';
import { findingOfFailure, reject, unanswered, type DatagramAttempt, type ProbeKind } from './attempt.js';
import type { Paths } from './paths.js';
import type { Target } from './target.js';

interface DnsAttempt extends DatagramAttempt {
  readonly probe: DnsProbe;
  readonly query: Buffer;
}

export class DnsProbes implements ProbeKind<DnsAttempt> {
  /** There are more ids than a balancer can have servers. */
  private readonly byId = new Map<number, DnsAttempt>();

  constructor(private readonly paths: Paths) {}

  start(target: Target, previous: DnsAttempt | undefined): DnsAttempt | Obstacle {
    const send = this.paths.datagramsTo(target);
    if (typeof send === 'string') return send;
    const [id, probe] = [this.freeId(), target.probe as DnsProbe];
    const attempt = {
      probe,
      query: dnsQuery(id, probe),
      ...unanswered(previous),
      end: () => void this.byId.delete(id),
    };
    this.byId.set(id, attempt);
    const sent = send(attempt.query);
    if (sent !== 'sent') attempt.finding = findingOfFailure(sent);
    return attempt;
  }

  /** `quoted` is the start of the probe that an ICMP error is about. */
  reject(quoted: Buffer, reason: Reason): void {
    const attempt = quoted.length >= 2 && this.byId.get(quoted.readUInt16BE());
    if (attempt && attempt.query.subarray(0, quoted.length).equals(quoted)) reject(attempt, reason);
  }

  receive(datagram: Buffer): void {
    const attempt = this.byId.get(answeredId(datagram) ?? -1);
    if (!attempt) return;
    attempt.rejection = undefined;
    attempt.finding = findingOfDnsAnswer(datagram, attempt.probe);
  }

  private freeId(): number {
    const id = randomInt(65_536);
    return this.byId.has(id) ? this.freeId() : id;
  }
}
