// The flows that `doctor` makes. Behind `nat` and `dnat` the program sends their replies on to a client that does not
// exist, so what it has noted of them is the only sign that they came back.

import { addressBytes } from '../../config/values/address.js';
import type { Endpoint, Protocol } from '../../config/model.js';
import type { Balancer } from '../balancer.js';
import { enumerator, layouts } from '../layouts.js';
import { liveFlows, type LiveFlow } from '../observe/flows.js';
import { Throttle } from '../throttle.js';

export type Reply = 'answered' | 'refused';

/** Polling the table takes at most this share of the time. */
const MAX_DUTY = 0.25;

export class OwnFlows {
  private readonly layout = layouts().struct('flow');
  private readonly at = Object.fromEntries(
    ['client', 'client_port', 'quic.flags', 'quic.exchange.answered', 'lease.state'].map((field) => [
      field,
      this.layout.offsetOf(field),
    ]),
  );
  /** By the client's port, and then by its address in hex. */
  private readonly clients = new Map<number, Map<string, Reply | undefined>>();
  private readonly began = performance.now();
  private lastRead = 0;
  private readonly throttle = new Throttle({ maxDuty: MAX_DUTY });

  constructor(private readonly balancer: Balancer) {}

  /** Returns a reader, whose result is no older than the time that it is given. */
  add(
    { address, port }: Endpoint,
    protocol: Protocol,
    serverId: number,
  ): (notBefore: number) => Reply | undefined {
    const replies = this.clients.get(port) ?? new Map<string, Reply | undefined>();
    const key = keyOf(addressBytes(address), protocol, serverId);
    this.clients.set(port, replies.set(key, undefined));
    return (notBefore) => {
      if (this.lastRead < notBefore || this.throttle.restMs === 0) this.refresh();
      return replies.get(key);
    };
  }

  /** Makes these flows expire, or `drain --wait` would wait for them. */
  close(): void {
    this.visit((flow) => flow.expire());
  }

  private refresh(): void {
    this.lastRead = performance.now();
    this.throttle.charge(() => this.visit((flow, note) => note(this.replyTo(flow))));
  }

  private replyTo({ protocol, stage, flow }: LiveFlow): Reply | undefined {
    if (protocol === 'udp')
      return flow.readUInt16LE(this.at['quic.exchange.answered']) > 0 ? 'answered' : undefined;
    if (protocol === 'quic')
      return flow[this.at['quic.flags']] & enumerator('quic_flag', 'QUIC_SAW_HANDSHAKE')
        ? 'answered'
        : undefined;
    if (flow[this.at['lease.state']] === enumerator('tcp_state', 'TCP_SYN_RECEIVED')) return 'answered';
    return stage === 'ended' ? 'refused' : undefined;
  }

  private visit(action: (flow: LiveFlow, note: (reply?: Reply) => void) => void): void {
    if (this.clients.size === 0) return;
    const ageMs = performance.now() - this.began + 1000;
    for (const live of liveFlows(this.balancer, (_, idleMs) => idleMs < ageMs)) {
      const replies = this.clients.get(live.flow.readUInt16BE(this.at.client_port));
      const key =
        replies &&
        keyOf(live.flow.subarray(this.at.client, this.at.client + 16), live.protocol, live.owner.id);
      if (key && replies.has(key)) action(live, (reply) => replies.set(key, reply));
    }
  }
}

function keyOf(address: Buffer, protocol: Protocol, serverId: number): string {
  return `${address.toString('hex')} ${protocol} ${serverId}`;
}
