// What the splicer asks of the kernel, for one generation of the balancer.

import { enumerator, layouts } from '../../balancer/layouts.js';
import { NO_ROUTE, type HoldDrop } from '../../compile/routes.js';
import { directiveFlag, type Taps } from '../initials/taps.js';
import type { RouteDirectory, ServiceRoutes } from '../names/directory.js';
import type { Decision } from '../names/recent.js';
import type { KernelState } from '../threads/kernel-state.js';
import type { DataPlane, Segment } from './splicer.js';

/** As in bpf/lib/splice.h. */
const COOKIE_OPTION_BITS = 9;

export class SplicePlane implements DataPlane {
  private readonly named = directiveFlag('named');
  private readonly unmatched = directiveFlag('unmatched');
  private readonly syn = directiveFlag('syn');
  private readonly ack = directiveFlag('ack');
  private readonly places = enumerator('limit', 'ANSWERED_SYNS');
  private readonly stride = layouts().struct('answered_syn').size / 4;
  private readonly answered: Uint32Array;

  constructor(
    private readonly routes: RouteDirectory,
    private readonly taps: Pick<Taps, 'write'>,
    kernel: KernelState,
  ) {
    const memory = kernel.map('answered_syns').mmap();
    this.answered = new Uint32Array(memory.buffer, memory.byteOffset, memory.length / 4);
  }

  routesOf(serviceSlot: number): ServiceRoutes | undefined {
    return this.routes.routesOf(serviceSlot);
  }

  chooseServer(routes: ServiceRoutes, route: number, hash: number): number {
    return this.routes.chooseServer(routes, 'tcp', route, { serverSlot: 0, hash });
  }

  count(serviceSlot: number, subject: HoldDrop | number, count: number): void {
    this.routes.count(serviceSlot, subject, count);
  }

  isAnswered(cookie: number): boolean {
    return this.answered[this.stride * ((cookie >>> COOKIE_OPTION_BITS) % this.places)] === cookie;
  }

  open(first: Segment, decision?: Decision): void {
    if (!decision) return this.send(first, this.syn);
    const isUnmatched = decision.route === NO_ROUTE && !this.routesOf(first.serviceSlot)?.hasUngrouped;
    this.routes.noteForTrace(decision);
    this.send(first, this.syn | this.named | (isUnmatched ? this.unmatched : 0), decision.serverSlot);
  }

  forward(segment: Segment): void {
    this.send(segment, 0);
  }

  acknowledge(segment: Segment): void {
    this.send(segment, this.ack);
  }

  reset(segment: Segment): void {
    this.routes.noteForTrace({ route: NO_ROUTE, serverSlot: 0, serverName: '' });
    this.send(segment, this.named);
  }

  private send({ linkSlot, frame }: Segment, flags: number, serverSlot = 0): void {
    this.taps.write(linkSlot, frame, flags, serverSlot);
  }
}
