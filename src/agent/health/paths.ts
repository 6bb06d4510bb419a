// Carries probes to the servers as the clients' packets go, and their answers back. Behind `nat` and `dnat` that is to
// the server's own address, which a socket can do. Every other mode needs the XDP program (bpf/balancer/probe.h).

import type { Balancer } from '../../balancer/balancer.js';
import { layouts } from '../../balancer/layouts.js';
import type { Ends } from '../../balancer/packets.js';
import type { Obstacle, Reason } from '../../balancer/probe/findings.js';
import { ownAddresses, probeProxyHeader, Sources } from '../../balancer/probe/sources.js';
import { hopOf, sourceAddressOf } from '../../balancer/server-record.js';
import { isWildcard } from '../../config/values/address.js';
import { isDirectReturn, translates } from '../../config/model.js';
import { datagramHeader } from '../../config/service/proxy.js';
import { close, hasCode } from '../../kernel/libc.js';
import { holdPort } from '../../kernel/sockets/half-open.js';
import { PolledSocket, type Refusal } from '../../kernel/sockets/udp.js';
import type { Injector } from '../injector.js';
import { probeDirective, probeFrame, segmentFrame } from './frame.js';
import { endpointOf, listenerOf, type Target } from './target.js';

// A probe for a host that is off waits on its neighbour entry for seconds, charged to the socket.
// With the default buffer, a few dozen such hosts would hold up the probes of all the others.
const SOCKET_BUFFER = 64 << 20;
const ANSWERS_PER_TURN = 32_768;
const HOST_REREAD_MS = 2000;
const PORT_TRIES = 100;

/** `busy`: nothing was sent, through no fault of the server's. */
export type Sent = 'sent' | 'busy' | Reason;
export type Sender = (datagram: Buffer) => Sent;
export type SegmentSender = (flags: number, sequence: number) => Sent;

/** A UDP payload, or a TCP segment from its acknowledgement number on. */
export interface Answer {
  readonly isTcp: boolean;
  readonly payload: Buffer;
}

const REASONS: Record<Refusal, Reason> = {
  'port unreachable': 'port_closed',
  unreachable: 'unreachable',
  prohibited: 'firewall',
};

export function goesBySocket({ protocol, slotted }: Target): boolean {
  return protocol === undefined || translates(slotted.service.forward);
}

/** The program knows answers by one port, so that must be ours in both UDP and TCP. */
function takePort(): { udp: PolledSocket; tcp: number } {
  for (let tries = 1; ; tries++) {
    const udp = PolledSocket.open(SOCKET_BUFFER);
    try {
      return { udp, tcp: holdPort(udp.family, udp.port) };
    } catch (error) {
      udp.close();
      if (!hasCode(error, 'EADDRINUSE') || tries === PORT_TRIES) throw error;
    }
  }
}

export class Paths {
  private readonly port = takePort();
  private readonly socket = this.port.udp;
  private readonly answerIsTcp = layouts().struct('probe_answer').offsetOf('tcp');
  private readonly answerLength = layouts().struct('probe_answer').offsetOf('length');
  private readonly answerPayload = layouts().struct('probe_answer').offsetOf('payload');
  private sources?: Sources;
  private rereadAt = 0;

  constructor(
    private balancer: Balancer,
    private readonly injector: Pick<Injector, 'serves' | 'inject'>,
  ) {}

  use(balancer: Balancer): void {
    this.balancer = balancer;
    this.sources = undefined;
    balancer.runtime.set('probe_port', this.socket.port);
  }

  close(): void {
    const { runtime } = this.balancer;
    // It may be a newer agent's by now.
    if (runtime.get('probe_port') === this.socket.port) runtime.set('probe_port', 0);
    this.socket.close();
    close(this.port.tcp);
  }

  /** Each is valid until the next. */
  *answers(): Iterable<Answer> {
    for (let count = 0, datagram; count < ANSWERS_PER_TURN && (datagram = this.socket.receive()); count++)
      yield { isTcp: false, payload: datagram };
    const queue = this.balancer.map('probe_answers');
    for (let count = 0, entry; count < ANSWERS_PER_TURN && (entry = queue.pop()); count++)
      yield {
        isTcp: entry[this.answerIsTcp] !== 0,
        payload: entry.subarray(
          this.answerPayload,
          this.answerPayload + entry.readUInt16LE(this.answerLength),
        ),
      };
  }

  /** The ICMP errors that probes have drawn, each with the start of its probe. */
  *rejections(): Iterable<{ quoted: Buffer; reason: Reason }> {
    for (let count = 0, error; count < ANSWERS_PER_TURN && (error = this.socket.receiveError()); count++) {
      if (error.refusal) yield { quoted: error.quoted, reason: REASONS[error.refusal] };
    }
  }

  datagramsTo(target: Target): Sender | Obstacle {
    if (goesBySocket(target)) return this.bySocket(target);
    return this.byTap(target, (directive, { client, service }, packet: Buffer) =>
      probeFrame(directive, client, service, packet),
    );
  }

  /** For a target that does not go by socket. */
  segmentsTo(target: Target): SegmentSender | Obstacle {
    return this.byTap(target, segmentFrame);
  }

  private bySocket(target: Target): Sender | Obstacle {
    const {
      record,
      slotted: { service },
    } = target;
    const { address, port } = endpointOf(target);
    const destination = this.socket.destination(address, port);
    if (!destination) return 'no_ipv6';
    const send: Sender = (datagram) => {
      const result = this.socket.send(datagram, destination);
      return result === 'sent' || result === 'busy' ? result : REASONS[result];
    };
    const format = datagramHeader(service);
    if (!format) return send;

    const client = { address: sourceAddressOf(record), port: this.socket.port };
    const header = probeProxyHeader(format, client, listenerOf(target));
    return (packet) => send(Buffer.concat([header, packet]));
  }

  private byTap<Content extends unknown[]>(
    { slotted: { service }, record, slot }: Target,
    frameOf: (directive: Buffer, ends: Ends, ...content: Content) => Buffer,
  ): ((...content: Content) => Sent) | Obstacle {
    const { linkSlot } = hopOf(record);
    if (!this.balancer.links.some((link) => link.slot === linkSlot)) return () => 'no_next_hop';
    if (!this.injector.serves(linkSlot)) return 'no_tap';
    if (isDirectReturn(service.forward) && service.listen.every(({ address }) => isWildcard(address)))
      return 'wildcard_listen';
    const ends = this.currentSources().choose(service, sourceAddressOf(record));
    if (!ends) return 'no_source';

    const client = { address: ends.source, port: this.socket.port };
    const directive = probeDirective(slot);
    return (...content) =>
      this.injector.inject(linkSlot, frameOf(directive, { client, service: ends.service }, ...content))
        ? 'sent'
        : 'busy';
  }

  private currentSources(): Sources {
    if (this.sources && performance.now() < this.rereadAt) return this.sources;
    this.rereadAt = performance.now() + HOST_REREAD_MS;
    return (this.sources = new Sources(this.balancer.config, ownAddresses(this.balancer)));
  }
}
