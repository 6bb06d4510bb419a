// Holds the datagrams of connections whose name is not yet known. When it is full, the connection that has
// waited longest goes. Unless one is lost, a real client's datagrams come within moments of each other, so a flood
// cannot keep it out.

import type { HoldDrop } from '../../compile/routes.js';
import { FirstFlight } from './first-flight.js';

/** For one thread. */
export const HOLD_LIMITS = {
  connections: 2048,
  datagrams: 4096,
  connectionsOfSource: 64,
  datagramsOfConnection: 16,
  /**
   * A client that has heard nothing probes after 1, 3, 7 and 15 seconds (RFC 9002, section 6.2). Each probe may
   * repeat only a part of its ClientHello, so the other parts must still be here.
   */
  milliseconds: 16_000,
};

/** No frame that reaches the agent is longer. */
const BUFFER_SIZE = 4096;

export interface HeldDatagram {
  readonly buffer: Buffer;
  length: number;
}

/** One connection. The objects are used again, so a flood makes little garbage. */
export class Waiter {
  key = '';
  source = '';
  serviceSlot = 0;
  /** Whether a token has proved its address. */
  isProven = false;
  deadline = 0;
  readonly datagrams: HeldDatagram[] = [];
  readonly flight = new FirstFlight();
  older?: Waiter;
  newer?: Waiter;
}

/** In order of arrival. A Set would do, but finding its first item gets slow as items come and go. */
class Line {
  oldest?: Waiter;
  private newest?: Waiter;

  add(waiter: Waiter): void {
    waiter.older = this.newest;
    waiter.newer = undefined;
    if (this.newest) this.newest.newer = waiter;
    else this.oldest = waiter;
    this.newest = waiter;
  }

  remove({ older, newer }: Waiter): void {
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.newest = older;
  }
}

export class WaitingRoom {
  /** Told of every datagram that is given up. */
  onDrop: (serviceSlot: number, reason: HoldDrop, count: number) => void = () => undefined;
  private readonly byKey = new Map<string, Waiter>();
  private readonly bySource = new Map<string, Waiter[]>();
  /** The waiters whose address no token has proved, which are evicted first, and then the others. */
  private readonly lines = [new Line(), new Line()];
  private readonly spareWaiters: Waiter[] = [];
  private readonly spareDatagrams: HeldDatagram[] = [];
  private datagramCount = 0;

  constructor(private readonly limits = HOLD_LIMITS) {}

  get size(): { connections: number; datagrams: number } {
    return { connections: this.byKey.size, datagrams: this.datagramCount };
  }

  find(key: string): Waiter | undefined {
    return this.byKey.get(key);
  }

  /** The waiter that the next `enter` will return. If its first datagram is enough, it need never enter. */
  get next(): Waiter {
    if (this.spareWaiters.length === 0) this.spareWaiters.push(new Waiter());
    return this.spareWaiters[this.spareWaiters.length - 1];
  }

  enter(key: string, source: string, serviceSlot: number, isProven: boolean, now: number): Waiter {
    const waiter = this.next;
    this.spareWaiters.pop();
    const earlier = this.bySource.get(source);
    if (earlier && earlier.length >= this.limits.connectionsOfSource)
      this.drop(earlier.find((each) => !each.isProven) ?? earlier[0], 'evicted');
    if (this.byKey.size >= this.limits.connections) this.evictOtherThan(waiter);

    waiter.key = key;
    waiter.source = source;
    waiter.serviceSlot = serviceSlot;
    waiter.isProven = isProven;
    waiter.deadline = now + this.limits.milliseconds;
    this.byKey.set(key, waiter);
    this.lines[Number(isProven)].add(waiter);
    const neighbours = this.bySource.get(source);
    if (neighbours) neighbours.push(waiter);
    else this.bySource.set(source, [waiter]);
    return waiter;
  }

  /** Keeps a copy of these octets. */
  hold(waiter: Waiter, octets: Buffer): void {
    if (waiter.datagrams.length >= this.limits.datagramsOfConnection || octets.length > BUFFER_SIZE)
      return this.onDrop(waiter.serviceSlot, 'too_many', 1);
    if (this.datagramCount >= this.limits.datagrams) this.evictOtherThan(waiter);
    const held = this.spareDatagrams.pop() ?? { buffer: Buffer.allocUnsafeSlow(BUFFER_SIZE), length: 0 };
    held.buffer.set(octets);
    held.length = octets.length;
    waiter.datagrams.push(held);
    this.datagramCount++;
  }

  /** Once its datagrams have been sent on. */
  leave(waiter: Waiter): void {
    const neighbours = this.bySource.get(waiter.source) as Waiter[];
    if (neighbours.length === 1) this.bySource.delete(waiter.source);
    else neighbours.splice(neighbours.indexOf(waiter), 1);
    this.byKey.delete(waiter.key);
    this.lines[Number(waiter.isProven)].remove(waiter);
    this.datagramCount -= waiter.datagrams.length;
    for (let held; (held = waiter.datagrams.pop());) this.spareDatagrams.push(held);
    this.spareWaiters.push(waiter);
  }

  expire(now: number): void {
    for (const line of this.lines)
      while (line.oldest && line.oldest.deadline <= now) this.drop(line.oldest, 'expired');
  }

  private evictOtherThan(spared: Waiter): void {
    for (const { oldest } of this.lines) {
      const victim = oldest === spared ? spared.newer : oldest;
      if (victim) return this.drop(victim, 'evicted');
    }
  }

  private drop(waiter: Waiter, reason: HoldDrop): void {
    this.onDrop(waiter.serviceSlot, reason, waiter.datagrams.length);
    this.leave(waiter);
  }
}
