// Both ends of a TCP connection through a balancer on a made-up host. They number their segments as real ones do.
import assert from 'node:assert/strict';
import { randomBytes, randomInt } from 'node:crypto';
import { frame, parseIp, parseUdp, unframe } from '../../../testbed/frames.js';
import type { KernelBalancer, Result } from '../../../testbed/kernel-balancer.js';
import { ACK, FIN, parseTcp, SYN, tcpPacket } from '../../../testbed/tcp-frames.js';

type Segment = Parameters<typeof tcpPacket>[0];
type Fields = Partial<Segment>;

const CLIENT = { 4: '198.51.100.7', 6: '2001:db8:c::7' };
const VIP = { 4: '203.0.113.10', 6: '2001:db8:10::10' };
let connections = 0;

const lengthOf = ({ flags, payload }: Segment): number =>
  (payload?.length ?? 0) + (flags & (SYN | FIN) ? 1 : 0);

export class TcpConnection {
  /** The next sequence number of each end. */
  sequence = randomInt(2 ** 32);
  serverSequence = randomInt(2 ** 32);
  /** What its last segment reached, and as what. */
  server?: string;
  seen!: ReturnType<typeof parseTcp>;
  readonly sourcePort: number;

  constructor(
    public lb: KernelBalancer,
    readonly family: 4 | 6 = 4,
    sourcePort?: number,
    readonly ends: { source?: string; destination?: string } = {},
  ) {
    this.sourcePort = sourcePort ?? 1024 + (connections++ % 64_000);
  }

  get mode(): string {
    return this.lb.balancer.config.services[0].forward;
  }

  /** A segment with a sequence number of its own is a forger's, and leaves the connection's alone. */
  send(flags: number, fields: Fields = {}): Result {
    const segment = {
      source: CLIENT[this.family],
      destination: VIP[this.family],
      ...this.ends,
      sourcePort: this.sourcePort,
      destinationPort: 443,
      flags,
      sequence: this.sequence,
      acknowledged: flags & ACK ? this.serverSequence : 0,
      ...fields,
    };
    const result = this.lb.run(frame(tcpPacket(segment)));
    if (result.verdict !== 'tx' || !result.outcome.startsWith('forward')) return result;
    if (fields.sequence === undefined) this.sequence = (this.sequence + lengthOf(segment)) >>> 0;
    const { packet } = unframe(result.frame);
    const unwrap = { ipip: () => parseIp(packet).body, gue: () => parseUdp(packet).payload }[this.mode];
    this.seen = parseTcp(unwrap?.() ?? packet);
    this.server = this.lb.serverOf(result);
    return result;
  }

  replySegment(flags: number, fields?: Fields): Segment {
    const { source, destination, sourcePort, destinationPort } = this.seen;
    return {
      source: destination,
      destination: source,
      sourcePort: destinationPort,
      destinationPort: sourcePort,
      flags,
      sequence: this.serverSequence,
      acknowledged: flags & ACK ? this.sequence : 0,
      ...fields,
    };
  }

  /** Returns what the client receives, where replies pass the balancer. */
  reply(flags: number, fields?: Fields): ReturnType<typeof parseTcp> | undefined {
    const segment = this.replySegment(flags, fields);
    this.serverSequence = (this.serverSequence + lengthOf(segment)) >>> 0;
    if (!this.mode.endsWith('nat')) return undefined;
    const result = this.lb.run(frame(tcpPacket(segment)));
    return result.outcome === 'forward_reply' ? parseTcp(unframe(result.frame).packet) : undefined;
  }

  open(options?: Buffer): this {
    this.send(SYN, { options });
    this.reply(SYN | ACK);
    this.send(ACK);
    return this;
  }

  get where(): string {
    return `${this.server} sees ${this.seen.source} ${this.seen.sourcePort}`;
  }

  assertStays(before: string): void {
    for (let i = 0; i < 2; i++) {
      assert.match(this.send(ACK, { payload: randomBytes(50) }).outcome, /^forward/);
      assert.equal(this.where, before);
    }
    if (this.mode.endsWith('nat')) assert.equal(this.reply(ACK)?.destinationPort, this.sourcePort);
  }
}
