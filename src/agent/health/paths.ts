// Carries QUIC probes to the servers and their answers back: by a UDP socket behind `nat` and `dnat`, and
// through the XDP program under direct return (see bpf/balancer/probe.h).

import type { Balancer } from '../../balancer/balancer.js';
import { layouts } from '../../balancer/layouts.js';
import type { Obstacle, Reason } from '../../balancer/probe/findings.js';
import { ownAddresses, probeProxyHeader, Sources } from '../../balancer/probe/sources.js';
import { hopOf, sourceAddressOf } from '../../balancer/server-record.js';
import { isWildcard } from '../../config/values/address.js';
import { translates } from '../../config/model.js';
import { PolledSocket, type Refusal } from '../../kernel/sockets/udp.js';
import type { Injector } from '../injector.js';
import { probeDirective, probeFrame } from './frame.js';
import { endpointOf, listenerOf, type Target } from './target.js';

// A probe for a host that is off waits on its neighbour entry for seconds, charged to the socket.
// With the default buffer, a few dozen such hosts would hold up the probes of all the others.
const SOCKET_BUFFER = 64 << 20;
const ANSWERS_PER_TURN = 32_768;
const HOST_REREAD_MS = 2000;

/** `busy`: nothing was sent, through no fault of the server's. */
export type Sender = (datagram: Buffer) => 'sent' | 'busy' | Reason;

const REASONS: Record<Refusal, Reason> = {
  'port unreachable': 'port_closed',
  unreachable: 'unreachable',
  prohibited: 'firewall',
};

export class Paths {
  private readonly socket = PolledSocket.open(SOCKET_BUFFER);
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
  }

  /** Each is valid until the next. */
  *answers(): Iterable<Buffer> {
    for (let count = 0, datagram; count < ANSWERS_PER_TURN && (datagram = this.socket.receive()); count++)
      yield datagram;
    const queue = this.balancer.map('probe_answers');
    for (let count = 0, entry; count < ANSWERS_PER_TURN && (entry = queue.pop()); count++)
      yield entry.subarray(this.answerPayload, this.answerPayload + entry.readUInt16LE(this.answerLength));
  }

  /** The ICMP errors that probes have drawn, each with the start of its probe. */
  *rejections(): Iterable<{ quoted: Buffer; reason: Reason }> {
    for (let count = 0, error; count < ANSWERS_PER_TURN && (error = this.socket.receiveError()); count++) {
      if (error.refusal) yield { quoted: error.quoted, reason: REASONS[error.refusal] };
    }
  }

  to(target: Target): Sender | Obstacle {
    const { forward } = target.slotted.service;
    return translates(forward) ? this.bySocket(target) : this.byTap(target);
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
    if (!service.proxyProtocol) return send;

    const client = { address: sourceAddressOf(record), port: this.socket.port };
    const header = probeProxyHeader(client, listenerOf(target));
    return (packet) => send(Buffer.concat([header, packet]));
  }

  private byTap({ slotted: { service }, record, slot }: Target): Sender | Obstacle {
    const { linkSlot } = hopOf(record);
    if (!this.balancer.links.some((link) => link.slot === linkSlot)) return () => 'no_next_hop';
    if (!this.injector.serves(linkSlot)) return 'no_tap';
    if (service.listen.every(({ address }) => isWildcard(address))) return 'wildcard_listen';
    const ends = this.currentSources().choose(service, sourceAddressOf(record));
    if (!ends) return 'no_source';

    const client = { address: ends.source, port: this.socket.port };
    const directive = probeDirective(slot);
    return (packet) =>
      this.injector.inject(linkSlot, probeFrame(directive, client, ends.service, packet)) ? 'sent' : 'busy';
  }

  private currentSources(): Sources {
    if (this.sources && performance.now() < this.rereadAt) return this.sources;
    this.rereadAt = performance.now() + HOST_REREAD_MS;
    return (this.sources = new Sources(this.balancer.config, ownAddresses(this.balancer)));
  }
}
