// Takes a TCP connection from its cookie to its server. bpf/balancer/splice/gate.h shows the kernel's half.
//
//   reading ── the name is known, or none is needed ──► opening ── the server has answered ──► open
//
// It acknowledges nothing unless a ClientHello stalls. So if the agent dies, the client sends it all again.

import { FIN, RST } from '../../balancer/packets.js';
import { NO_ROUTE, type HoldDrop } from '../../compile/routes.js';
import type { ServiceRoutes } from '../names/directory.js';
import type { Decision } from '../names/recent.js';
import { readTlsStream, streamOf, type Piece } from './hello.js';

/** For one thread. */
export const SPLICE_LIMITS = { connections: 32_768, octets: 32 << 20, segmentsOfConnection: 64 };

export const SPLICE_MS = {
  /** A TLS client whose ClientHello is lost twice has still sent it by then, on most paths. */
  silence: 3000,
  /** For the whole ClientHello. */
  hello: 16_000,
  /** With part of a ClientHello, a client may be waiting for an ACK: by Nagle's rule, or after a loss. */
  acknowledgement: 20,
  /** Before a SYN, or data that we have acknowledged, is sent again. Each further wait is twice as long. */
  repeat: 200,
  /** The kernel forwards an open connection, but may have queued some of its segments for us before. */
  linger: 100,
  poll: 1,
  sweep: 20,
};

/** About what the objects of a segment take, beside its frame. */
const SEGMENT_OVERHEAD = 512;
const [SYNS, DATA_REPEATS] = [6, 4];

/** All segments of a connection have the same. */
export interface Origin {
  /** The sequence number that the client was given. */
  readonly cookie: number;
  /** Of the 4-tuple. */
  readonly hash: number;
  readonly linkSlot: number;
  readonly serviceSlot: number;
  readonly needsName: boolean;
}

export interface Segment extends Origin, Piece {
  readonly frame: Buffer;
  readonly flags: number;
}

/** Each of the last four has the kernel make something of a client's segment. */
export interface DataPlane {
  routesOf(serviceSlot: number): ServiceRoutes | undefined;
  /** 0 if no server of the route takes new connections. */
  chooseServer(routes: ServiceRoutes, route: number, hash: number): number;
  count(serviceSlot: number, subject: HoldDrop | number, count: number): void;
  isAnswered(cookie: number): boolean;
  /** Sends the SYN, or a reset if the decision names no server. Without a decision, the hash chooses. */
  open(first: Segment, decision?: Decision): void;
  forward(segment: Segment): void;
  acknowledge(segment: Segment): void;
  reset(segment: Segment): void;
}

class Connection {
  stage: 'reading' | 'opening' | 'open' = 'reading';
  /** A segment at the very start of the stream. Until one has come, the others may be a stranger's. */
  first?: Segment;
  /** Those with data or a FIN, as they came. */
  segments: Segment[] = [];
  octets = 0;
  decision?: Decision;
  /** How much of the stream the client has been told that we have, and how much it is about to be told. */
  acknowledged = 0;
  toAcknowledge = 0;
  repeats = 0;

  constructor(
    readonly key: number,
    readonly beganAt: number,
    public dueAt: number,
  ) {}
}

/** It outlasts a reload. Times are in milliseconds. */
export class Splicer {
  /** The oldest come first. */
  private readonly connections = new Map<number, Connection>();
  /** The server's answer may reach another thread's queue, so the kernel notes it, and these are polled. */
  private opening: Connection[] = [];
  private octets = 0;
  private sweepAt = 0;

  constructor(
    public plane: DataPlane,
    private readonly limits = SPLICE_LIMITS,
  ) {}

  get size(): { connections: number; octets: number } {
    return { connections: this.connections.size, octets: this.octets };
  }

  /** It may keep the segment. */
  take(segment: Segment, now: number): void {
    // A stranger cannot know the cookie's upper bits, so cannot add to another's connection.
    const key = segment.hash * 2 ** 21 + (segment.cookie >>> 11);
    let connection = this.connections.get(key);
    if (segment.flags & RST) return connection && this.forget(connection);
    if (connection?.stage === 'open') return this.plane.forward(segment);
    if (!connection) {
      this.makeRoom();
      this.connections.set(key, (connection = new Connection(key, now, now + SPLICE_MS.silence)));
    }
    this.hold(connection, segment);
    if (connection.stage === 'reading' && connection.first) this.read(connection, connection.first, now);
  }

  /** Returns the time until there is more to do. */
  advance(now: number): number {
    if (this.opening.length > 0) this.opening = this.opening.filter((each) => !this.settle(each, now));
    if (now >= this.sweepAt) {
      this.sweepAt = now + SPLICE_MS.sweep;
      for (const connection of this.connections.values())
        if (connection.dueAt <= now) this.wake(connection, now);
    }
    if (this.opening.length > 0) return SPLICE_MS.poll;
    return this.connections.size > 0 ? this.sweepAt - now : Infinity;
  }

  private hold(connection: Connection, segment: Segment): void {
    const { offset, data, flags } = segment;
    const { segments } = connection;
    const isFirst = offset === 0 && !connection.first;
    // Without `first`, it may be another connection's, and then must be given back whatever it is.
    const adds =
      (data.length > 0 || flags & FIN || (offset > 0 && !connection.first)) &&
      !segments.some(
        (each) => each.offset === offset && each.data.length === data.length && each.flags === flags,
      );
    if (!isFirst && !adds) return;
    if (!isFirst && segments.length >= this.limits.segmentsOfConnection)
      return this.plane.count(segment.serviceSlot, 'too_many', 1);
    if (isFirst) connection.first = segment;
    if (adds) segments.push(segment);
    connection.octets += segment.frame.length + SEGMENT_OVERHEAD;
    this.octets += segment.frame.length + SEGMENT_OVERHEAD;
    if (this.octets > this.limits.octets) this.makeRoom();
  }

  private read(connection: Connection, first: Segment, now: number): void {
    const routes = first.needsName ? this.plane.routesOf(first.serviceSlot) : undefined;
    // After a reload that has added routes, this thread may not know them yet.
    if (!routes) return first.needsName ? undefined : this.open(connection, first, now);

    const { segments } = connection;
    const stream = streamOf(segments);
    const reading = readTlsStream(stream, routes.table.needsAlpn);
    if (reading === 'not TLS') return this.route(connection, first, NO_ROUTE, '', now);
    if (reading !== 'incomplete') {
      // A server tells a client what is wrong with its ClientHello, which is more help than silence.
      const hello = reading === 'malformed' ? { alpn: [] } : reading;
      return this.route(connection, first, routes.table.match(hello), hello.serverName ?? '', now);
    }
    if (segments.some(({ flags, offset, data }) => flags & FIN && offset + data.length <= stream.length))
      return this.route(connection, first, NO_ROUTE, '', now);

    connection.toAcknowledge = stream.length;
    const isPatient = segments.length > 0 || !routes.hasUngrouped;
    connection.dueAt =
      stream.length > 0
        ? now + SPLICE_MS.acknowledgement
        : connection.beganAt + (isPatient ? SPLICE_MS.hello : SPLICE_MS.silence);
  }

  private route(
    connection: Connection,
    first: Segment,
    route: number,
    serverName: string,
    now: number,
  ): void {
    const { plane } = this;
    const routes = plane.routesOf(first.serviceSlot);
    if (routes) {
      connection.decision = { route, serverName, serverSlot: plane.chooseServer(routes, route, first.hash) };
      plane.count(first.serviceSlot, route, 1);
    }
    this.open(connection, first, now);
  }

  private open(connection: Connection, first: Segment, now: number): void {
    this.plane.open(first, connection.decision);
    if (connection.decision?.serverSlot === 0) return this.forget(connection);
    connection.stage = 'opening';
    connection.dueAt = now + SPLICE_MS.repeat;
    this.opening.push(connection);
  }

  /** Returns false while the server has yet to answer. */
  private settle(connection: Connection, now: number): boolean {
    if (connection.stage !== 'opening') return true;
    if (!this.plane.isAnswered((connection.first as Segment).cookie)) return false;
    for (const segment of connection.segments) this.plane.forward(segment);
    connection.stage = 'open';
    connection.repeats = 0;
    if (connection.acknowledged === 0) this.release(connection);
    connection.dueAt = now + (connection.acknowledged > 0 ? SPLICE_MS.repeat : SPLICE_MS.linger);
    return true;
  }

  private wake(connection: Connection, now: number): void {
    const { plane } = this;
    const { stage, first, segments, acknowledged } = connection;
    if (!first) {
      // Any that it still has are another connection's. One in 512 of those looks as if it had a cookie.
      for (const segment of segments) plane.forward(segment);
      return this.forget(connection);
    }
    if (stage === 'reading') return this.stopWaiting(connection, first, now);

    connection.dueAt = now + SPLICE_MS.repeat * 2 ** ++connection.repeats;
    if (stage === 'opening' && connection.repeats < SYNS) return plane.open(first, connection.decision);
    if (stage === 'opening') plane.reset(first);
    // The client will not repeat these, and we do not see whether the server has them. Copies do no harm.
    else for (const segment of segments) if (segment.offset < acknowledged) plane.forward(segment);
    if (stage === 'opening' || acknowledged === 0 || connection.repeats >= DATA_REPEATS)
      this.forget(connection);
  }

  private stopWaiting(connection: Connection, first: Segment, now: number): void {
    const { toAcknowledge, segments, beganAt } = connection;
    const last = segments.find(({ offset, data }) => offset + data.length === toAcknowledge);
    if (!last || toAcknowledge === 0 || now >= beganAt + SPLICE_MS.hello)
      return this.route(connection, first, NO_ROUTE, '', now);
    this.plane.acknowledge(last);
    connection.acknowledged = toAcknowledge;
    connection.dueAt = beganAt + SPLICE_MS.hello;
  }

  /** Evicts the oldest, many at a time, as finding the first entry of a Map gets slow while entries come and go. */
  private makeRoom(): void {
    const { connections, limits } = this;
    const isFullerThan = (share: number): boolean =>
      connections.size >= share * limits.connections || this.octets > share * limits.octets;
    if (!isFullerThan(1)) return;
    for (const connection of connections.values()) {
      if (!isFullerThan(7 / 8)) break;
      const held = connection.first ?? connection.segments.at(0);
      if (held && connection.stage !== 'open') this.plane.count(held.serviceSlot, 'evicted', 1);
      this.forget(connection);
    }
  }

  private forget(connection: Connection): void {
    this.connections.delete(connection.key);
    this.release(connection);
    // It may still be among those that are polled.
    connection.stage = 'open';
  }

  private release(connection: Connection): void {
    this.octets -= connection.octets;
    connection.octets = 0;
    connection.first = undefined;
    connection.segments = [];
  }
}
