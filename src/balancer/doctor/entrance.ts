// Gives packets to the running program as if a client had sent them, with an agent or without.

import { queryTc } from '../../kernel/bpf/attach.js';
import { BpfProgram } from '../../kernel/bpf/program.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';
import { PacketSocket } from '../../kernel/sockets/packet.js';
import { Tap } from '../../kernel/sockets/tap.js';
import { attachedProgramId } from '../../loader/interfaces.js';
import type { Balancer, BalancerLink } from '../balancer.js';
import { RELAY_SLOT } from '../install/relay-order.js';
import { enumerator, layouts } from '../layouts.js';
import { hopOf } from '../server-record.js';
import { createTap, usesTaps } from '../taps.js';
import type { Target } from './target.js';

const XDP_PASS = 2;

export class Entrance {
  private readonly devices = listLinks();
  private readonly link: BalancerLink;
  private readonly tap?: Tap;

  constructor(private readonly balancer: Balancer) {
    this.link = balancer.links.find(({ ifindex }) => !this.device(ifindex)?.loopback) ?? balancer.links[0];
    if (usesTaps(balancer.config)) this.tap = this.provideTap();
  }

  /** Whether a QUIC packet can name its server. If not, the hash chooses. */
  get directs(): boolean {
    return this.tap !== undefined;
  }

  /** False if an agent has come or gone meanwhile, so that packets may have been lost. */
  get isIntact(): boolean {
    return !this.tap || this.balancer.runtime.get(`taps[${this.link.slot}]`) === this.tap.index;
  }

  /** A `stateless` packet is a health probe to the program. `nat` and `dnat` cannot forward those. */
  send(target: Target, packet: Buffer, stateless = false): void {
    // Replies go to the sender's MAC. No neighbour takes a frame that is addressed to our own.
    const mac = this.device(this.link.ifindex)?.mac ?? Buffer.alloc(6);
    const ethertype = Buffer.from(packet[0] >> 4 === 4 ? '0800' : '86dd', 'hex');
    if (!this.tap) return this.runAndTransmit(target, Buffer.concat([mac, mac, ethertype, packet]));
    const directive = layouts()
      .struct('directive')
      .encode({
        mark: enumerator('directive_flag', 'DIRECTIVE_MARK'),
        flags: stateless ? enumerator('directive_flag', 'DIRECTIVE_PROBE') : 0,
        server: target.slot,
      });
    this.tap.write(Buffer.concat([directive, mac, ethertype, packet]));
  }

  /** The program may go on naming a tap of ours: another `doctor` could be using it, and no device inherits its index. */
  close(): void {
    this.tap?.close();
  }

  private device(ifindex?: number): Link | undefined {
    return this.devices.find(({ index }) => index === ifindex);
  }

  /** The program trusts one tap for each link, so the agent's is shared. */
  private provideTap(): Tap {
    const field = `taps[${this.link.slot}]`;
    const trusted = this.balancer.runtime.get(field);
    const known = this.device(trusted);
    if (known?.kind === 'tun' && attachedProgramId(known.index) !== undefined) return Tap.join(known);
    const tap = createTap(this.link);
    // An agent that has just started keeps its own, and `isIntact` tells.
    if (this.balancer.runtime.get(field) === trusted) this.balancer.runtime.set(field, tap.index);
    return tap;
  }

  /** The kernel runs the program with its live maps, and hands back the frame that it would have sent. */
  private runAndTransmit({ record }: Target, frame: Buffer): void {
    const run = this.link.program.testRun(frame);
    const { linkSlot } = hopOf(record);
    const egress = this.device(this.balancer.links.find(({ slot }) => slot === linkSlot)?.ifindex);
    if (run.verdict < XDP_PASS || run.frame.equals(frame) || !egress) return;
    const finished = run.verdict === XDP_PASS ? this.runRelay(run.frame) : run.frame;
    const socket = new PacketSocket(egress.index);
    if (finished) socket.send(finished);
    socket.close();
  }

  /** It finishes the frame, and counts it as taken. */
  private runRelay(frame: Buffer): Buffer | undefined {
    const id = queryTc(this.link.ifindex, RELAY_SLOT);
    if (id === undefined) return undefined;
    const relay = BpfProgram.open(id);
    try {
      return relay.testRun(frame).frame;
    } finally {
      relay.close();
    }
  }
}
