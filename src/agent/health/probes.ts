// Starts each check's probe, of whichever kind, and knows what the latest one has found.

import type { Finding, Obstacle } from '../../balancer/probe/findings.js';
import { hasNextHop } from '../../balancer/server-record.js';
import { parseProxyHeader } from '../../quic/proxy-header.js';
import type { Attempt, ProbeKind } from './attempt.js';
import { DnsProbes } from './dns.js';
import { goesBySocket, type Paths } from './paths.js';
import { QuicProbes } from './quic.js';
import type { Prober } from './schedule.js';
import { StreamProbes, type StreamAttempt } from './streams.js';
import { SynProbes } from './syn.js';
import type { Target } from './target.js';

export class Probes implements Prober<Target> {
  private readonly latest = new Map<number, { kind?: ProbeKind; attempt: Attempt }>();
  private readonly quic: QuicProbes;
  private readonly dns: DnsProbes;
  private readonly syns: SynProbes;
  private readonly streams = new StreamProbes();

  constructor(
    readonly paths: Paths,
    private readonly onObstacle: (target: Target, obstacle: Obstacle) => void,
  ) {
    this.quic = new QuicProbes(paths);
    this.dns = new DnsProbes(paths);
    this.syns = new SynProbes(paths);
  }

  keepOnly(targets: readonly Target[]): void {
    const kept = new Set(targets.map(({ id }) => id));
    for (const id of this.latest.keys()) if (!kept.has(id)) this.end(id);
  }

  close(): void {
    this.keepOnly([]);
    this.paths.close();
  }

  /** Takes in the answers and the ICMP errors that have come. */
  collect(): void {
    for (const { quoted, reason } of this.paths.rejections()) {
      for (const kind of [this.quic, this.dns])
        kind.reject(parseProxyHeader(quoted)?.payload ?? quoted, reason);
    }
    for (const { isTcp, payload } of this.paths.answers()) {
      for (const kind of isTcp ? [this.syns] : [this.quic, this.dns]) kind.receive(payload);
    }
    this.quic.tryFallbacks();
    this.streams.collect();
  }

  findingOf({ id }: Target): Finding | undefined {
    const attempt = this.latest.get(id)?.attempt;
    return attempt?.isLate ? undefined : attempt?.finding;
  }

  send(target: Target): number {
    const previous = this.latest.get(target.id);
    if (previous?.attempt.isLate) {
      previous.attempt.isLate = !(previous.attempt as StreamAttempt).cancel;
      return target.work;
    }
    this.end(target.id);

    // Clients' packets are dropped, however well the server would answer.
    if (!hasNextHop(target.record)) {
      this.latest.set(target.id, { attempt: { finding: { reason: 'no_next_hop' }, end() {} } });
      return target.work;
    }
    const kind = this.kindOf(target);
    const attempt = kind.start(target, previous?.kind === kind ? previous.attempt : undefined);
    if (typeof attempt === 'string') {
      this.onObstacle(target, attempt);
      return target.work;
    }
    this.latest.set(target.id, { kind, attempt });
    return attempt.work ?? target.work;
  }

  private kindOf(target: Target): ProbeKind {
    switch (target.probe.type) {
      case 'version-negotiation':
      case 'handshake':
        return this.quic;
      case 'dns':
        return this.dns;
      case 'tcp':
      case 'http':
        return goesBySocket(target) ? this.streams : this.syns;
    }
  }

  private end(id: number): void {
    this.latest.get(id)?.attempt.end();
    this.latest.delete(id);
  }
}
