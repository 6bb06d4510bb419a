// Sends each new connection to the group that its name selects.
//
//   a datagram -> routed a moment ago? -> decrypt -> is the name known? -> route, server -> the tap
//                                                          | not yet             ^
//                                                     waiting room --------------+

import { NO_ROUTE } from '../../compile/routes.js';
import type { Hello } from '../../quic/initial/hello-reader.js';
import { Span } from '../../quic/octets.js';
import type { Job } from '../initials/job.js';
import type { Outcome } from '../initials/outcomes.js';
import { directiveFlag } from '../initials/taps.js';
import { BeforeRetry } from './before-retry.js';
import type { RouteDirectory, ServiceRoutes } from './directory.js';
import type { FirstFlight, Reading } from './first-flight.js';
import { RecentDecisions, type Decision } from './recent.js';
import { askToResend } from './resend.js';
import { WaitingRoom } from './waiting-room.js';

/** What the router needs of the dispatcher. */
export interface Outlet {
  /** Makes a job again of what was held, which has its handoff in front. Undefined if it may no longer pass. */
  revive(memory: Buffer, length: number, linkSlot: number): Job | undefined;
  /** Sends the job to this server, with these bits of `enum directive_flag`, and counts what became of it. */
  send(job: Job, serverSlot: number, directives: number): void;
}

/** What outlasts a reload. */
export class Arrivals {
  readonly waiting = new WaitingRoom();
  readonly beforeRetry = new BeforeRetry();
  readonly recent = new RecentDecisions();

  expire(): void {
    const now = performance.now();
    this.waiting.expire(now);
    this.recent.expire(now);
  }
}

/** An IPv6 source counts by its /64, as one subscriber has all the addresses in that. */
const SOURCE_PREFIX_OCTETS = 8;
const NO_HELLO: Hello = { alpn: [] };

export class NameRouter {
  private readonly named = directiveFlag('named');
  private readonly unmatched = directiveFlag('unmatched');
  private readonly later = directiveFlag('later');
  private readonly source = new Span();
  private readonly key = Buffer.alloc(64);

  constructor(
    private readonly directory: RouteDirectory,
    private readonly arrivals: Arrivals,
    private readonly outlet: Outlet,
  ) {
    arrivals.waiting.onDrop = (serviceSlot, reason, count) => directory.count(serviceSlot, reason, count);
  }

  /** For an Initial whose frame may be about to become a Retry. */
  remember({ frame }: Job): void {
    if (frame.isWhole())
      this.arrivals.beforeRetry.keep(frame.memory.subarray(frame.payloadStart, frame.payloadEnd));
  }

  /**
   * Returns an outcome only if it drops the datagram at once, and `reply` if the frame has become an answer to the
   * client. `handoffStart` is where the job was read from.
   */
  route(job: Job, handoffStart: number): Outcome | 'reply' | undefined {
    const { frame, header } = job;
    const { waiting, recent } = this.arrivals;
    const routes = this.directory.routesOf(job.serviceSlot);
    if (!routes) return 'drop_reloading';
    if (!frame.isWhole() || !header.read(frame.memory, frame.payloadStart, frame.payloadEnd))
      return 'drop_malformed';

    const key = this.keyOf(job);
    const known = recent.get(key);
    if (known) return void this.send(job, known, routes);

    const waiter = waiting.find(key);
    const { flight } = waiter ?? waiting.next;
    if (!waiter) flight.clear();
    const reading = job.isEarlyData ? 'incomplete' : this.read(job, flight, routes.table.needsAlpn);
    if (reading === 'unreadable') return void this.outlet.send(job, 0, this.later);
    if (reading === 'incomplete') {
      const held =
        waiter ?? waiting.enter(key, this.sourceOf(key), job.serviceSlot, job.isProven, performance.now());
      waiting.hold(held, frame.memory.subarray(handoffStart, frame.end));
      if (job.isEarlyData || !flight.isStalled || !frame.hasUnicastSource()) return undefined;
      askToResend(job);
      return 'reply';
    }

    // A server tells a client what is wrong with its ClientHello, which is more help than silence.
    const hello = reading === 'malformed' ? NO_HELLO : reading;
    const route = routes.table.match(hello);
    const serverSlot = this.directory.chooseServer(routes, 'quic', route, job);
    const decision = { route, serverSlot, serverName: hello.serverName ?? '' };
    recent.set(key, decision);
    this.directory.count(job.serviceSlot, route, 1);
    for (const { buffer, length } of waiter?.datagrams ?? []) {
      const earlier = this.outlet.revive(buffer, length, job.linkSlot);
      if (earlier) this.send(earlier, decision, routes);
    }
    if (waiter) waiting.leave(waiter);
    return void this.send(job, decision, routes);
  }

  private read({ frame, claims, isProven }: Job, flight: FirstFlight, wantsAlpn: boolean): Reading {
    let reading = flight.read(frame.memory.subarray(frame.payloadStart, frame.payloadEnd), wantsAlpn);
    if (reading !== 'incomplete' || !flight.isStalled || !isProven) return reading;
    // A client sends the same ClientHello after a Retry as before it (RFC 9000, section 17.2.5.3).
    for (const datagram of this.arrivals.beforeRetry.find(claims.odcid)) {
      reading = flight.read(datagram, wantsAlpn);
      if (typeof reading !== 'string') return reading;
    }
    return 'incomplete';
  }

  /** What has nowhere to go is sent too. The kernel drops it, and counts and traces it like any other drop. */
  private send(job: Job, decision: Decision, { hasUngrouped }: ServiceRoutes): void {
    const isUnmatched = decision.route === NO_ROUTE && !hasUngrouped;
    this.directory.noteForTrace(decision);
    this.outlet.send(job, decision.serverSlot, isUnmatched ? this.named | this.unmatched : this.named);
  }

  /** All datagrams of a first flight have the same 4-tuple, for which the hash stands, and the same DCID. */
  private keyOf({ frame, header, hash }: Job): string {
    const { key, source } = this;
    frame.locateSource(source);
    source.length = Math.min(source.length, SOURCE_PREFIX_OCTETS);
    const end = header.dcid.copyTo(key, key.writeUInt32LE(hash, source.copyWithLengthTo(key, 0)));
    return key.toString('latin1', 0, end);
  }

  private sourceOf(key: string): string {
    return key.slice(1, 1 + key.charCodeAt(0));
  }
}
