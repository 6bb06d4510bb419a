// Hands frames to the balancer's own program, so that forwarding is written once. Each link has a tap
// device that runs the link's program, which trusts whatever arrives from that tap.

import type { Balancer, BalancerLink } from '../balancer/balancer.js';
import { createTap, usesTaps } from '../balancer/taps.js';
import { searchBudget, translates } from '../config/model.js';
import { OperatorError } from '../errors.js';
import { attachXdp } from '../kernel/bpf/attach.js';
import type { Tap } from '../kernel/sockets/tap.js';
import { attachedProgramId, openAttachedProgram } from '../loader/interfaces.js';
import { log } from './log.js';
import type { AgentPart } from './part.js';

const REPAIR_MS = 1000;

/** List it before the parts that use it. It makes taps only while a service has Retry, routes, a search or health checks. */
export class Injector implements AgentPart {
  private balancer?: Balancer;
  /** By link slot. */
  private readonly taps = new Map<number, Tap>();
  private repairAt = 0;
  private warned = false;

  reconfigure(balancer: Balancer): void {
    this.balancer = balancer;
    const links = usesTaps(balancer.config) ? balancer.links : [];
    for (const slot of this.taps.keys()) {
      if (!links.some((link) => link.slot === slot)) this.close(slot);
    }
    try {
      for (const link of links) this.provide(balancer, link);
    } catch (error) {
      this.doWithoutTaps(balancer, error);
    }
  }

  stop(): void {
    for (const slot of this.taps.keys()) this.close(slot);
    this.balancer = undefined;
  }

  serves(linkSlot: number): boolean {
    return this.taps.has(linkSlot);
  }

  tapOf(linkSlot: number): Tap | undefined {
    return this.taps.get(linkSlot);
  }

  /** Returns whether the program saw the frame, which must be addressed to the link's own MAC. */
  inject(linkSlot: number, frame: Buffer): boolean {
    if (this.taps.get(linkSlot)?.write(frame)) return true;
    this.repair();
    return this.taps.get(linkSlot)?.write(frame) ?? false;
  }

  private provide(balancer: Balancer, link: BalancerLink): void {
    const known = this.taps.get(link.slot);
    if (known && attachedProgramId(known.index) === undefined) this.close(link.slot);
    else if (known) return refresh(balancer, known, link);

    const tap = createTap(link);
    this.taps.set(link.slot, tap);
    balancer.runtime.set(`taps[${link.slot}]`, tap.index);
  }

  /** Health checks and the search are on by default, so a host without taps must not stop an agent that has no Initials to serve. */
  private doWithoutTaps({ config: { services } }: Balancer, error: unknown): void {
    if (!(error instanceof OperatorError) || services.some(({ retry, routing }) => retry || routing))
      throw error;
    const missed = services.some(
      (service) => searchBudget(service) > 0 || (service.health && !translates(service.forward)),
    );
    if (missed && !this.warned) log.warning([error.message, error.remedy].filter(Boolean).join('\n'));
    this.warned ||= missed;
  }

  /** For a tap that someone has deleted or set down. */
  repair(): void {
    if (!this.balancer || performance.now() < this.repairAt) return;
    this.repairAt = performance.now() + REPAIR_MS;
    try {
      this.reconfigure(this.balancer);
    } catch (error) {
      log.failure('restore a tap device', error);
    }
  }

  private close(slot: number): void {
    const tap = this.taps.get(slot);
    const runtime = this.balancer?.runtime;
    // The entry may be a newer agent's by now.
    if (tap && runtime?.get(`taps[${slot}]`) === tap.index) runtime.set(`taps[${slot}]`, 0);
    tap?.close();
    this.taps.delete(slot);
  }
}

/** A reload swaps the program itself, but misses a tap that is made while it runs. */
function refresh(balancer: Balancer, tap: Tap, link: BalancerLink): void {
  tap.up();
  const attached = openAttachedProgram(tap.index);
  try {
    if (attached?.id !== link.program.id && balancer.isCurrent())
      attachXdp(tap.index, link.program, 'generic', attached);
  } finally {
    attached?.close();
  }
}
