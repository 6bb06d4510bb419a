// Every reason for which a connection may fail or resend, with the evidence that it needs and its cap.
import type { Protocol } from '../../src/config/model.js';
import { allReachedOneServer, type Case, type Excuse, type Ledger, type Span } from './ledger.js';
import type { Load } from './parts.js';
import { LOSS } from './site.js';
import type { Packet } from './wire.js';

/** How many connections the workloads keep open, together with those that they begin in so many seconds. */
function population(loads: readonly Load[], seconds: number, only?: Protocol): number {
  return loads
    .filter(({ protocol = 'quic' }) => protocol === (only ?? protocol))
    .reduce((sum, { rate = 0, atOnce = 0 }) => sum + atOnce + seconds * rate, 0);
}

/** What can happen at any time. `lostByLinks` is the kernel's count of the frames that the balancers' links dropped. */
export function standingExcuses(ledger: Ledger, lostByLinks: () => number): Excuse[] {
  return [
    {
      text: "it resent, in a run in which the balancers' links dropped at least as many frames",
      forgives: 'a resend',
      covers: ({ packets }) =>
        lostByLinks() > 0 && allReachedOneServer(packets.filter(({ server }) => server)),
      cap: lostByLinks,
    },
    {
      text: 'it resent on a sound link, though its server got every packet',
      forgives: 'a resend',
      covers: ({ lossy, packets }) => !lossy && allReachedOneServer(packets),
      // A busy machine can keep an answer waiting. So can a balancer that loses replies, hence the low cap.
      cap: () => 10 + ledger.total('served') / 2500 + lostByLinks(),
    },
    {
      text: 'it resent on the lossy link, and its server got every packet that the link let through',
      forgives: 'a resend',
      covers: ({ lossy, packets }) => lossy && allReachedOneServer(packets),
      // Two round trips are four packets.
      cap: () => 20 + 4.5 * LOSS * ledger.total('lossy'),
    },
    {
      text: 'curl never sent the QPACK stream that its request needs (docs/reference/compatibility.md)',
      forgives: 'a failure',
      covers: ({ stalledItself = false }) => stalledItself,
      cap: () => 3 + ledger.tallyOf('downloads').served / 20,
    },
  ];
}

/**
 * `undetected` lasts from the server's death until it must be out of use. With `rehashes`,
 * as under `join`, a repeated SYN or Initial is placed anew. So the victim may get a connection that another had not opened.
 */
export function deathExcuse(
  victim: string,
  undetected: Span,
  loads: readonly Load[],
  rehashes = false,
): Excuse {
  const fromItsLastTry = (packets: readonly Packet[]) => {
    const first = packets.findIndex(({ server, isHandshake }) => server === victim || !isHandshake);
    return rehashes && packets[first]?.isHandshake ? packets.slice(first) : packets;
  };
  return {
    text: `its packets went to ${victim}, which died or was dead and not yet out (docs/reference/health.md)`,
    forgives: 'a failure',
    covers({ packets: all, ended }) {
      const packets = fromItsLastTry(all);
      return (
        packets[0]?.server === victim &&
        packets[0].at < undetected.to &&
        ended > undetected.from &&
        packets.every(
          ({ at, server, isHandshake }) =>
            server === victim || at > undetected.from || (rehashes && isHandshake),
        )
      );
    },
    // It is one of two servers.
    cap: () => population(loads, (undetected.to - undetected.from + SHORT_SECONDS) / 2),
  };
}

/** How long a balancer may take to copy its flows into tables of another size. */
const COPY_SECONDS = 1;

/** `reload` is that of a new `table_size`. */
export function resizeExcuse(reload: Span, loads: readonly Load[]): Excuse {
  const explains = ({ at, server }: Packet) => server === undefined && reload.from < at && at < reload.to;
  return {
    text: 'it resent, as the balancer dropped its packet as `resizing` (docs/reference/metrics.md)',
    forgives: 'a resend',
    covers: ({ packets }) =>
      packets.some(explains) && allReachedOneServer(packets.filter((packet) => !explains(packet))),
    explains,
    cap: () => population(loads, COPY_SECONDS),
  };
}

/** A reply is this long on its way at most, on a busy machine. */
const REPLY_SECONDS = 0.25;

/** `outage` lasts from the balancer's death until the router has taken it out. No connection may fail for it. */
export function deadBalancerExcuse(victim: string, outage: Span, loads: readonly Load[]): Excuse {
  const metIt = ({ at, balancer }: Packet) => balancer === victim && at > outage.from - REPLY_SECONDS;
  const explains = (packet: Packet) => metIt(packet) && packet.server === undefined;
  return {
    text: `it resent, as the router gave its packet to ${victim}, which died or was dead`,
    forgives: 'a resend',
    covers({ packets }) {
      return packets.some(metIt) && allReachedOneServer(packets.filter((packet) => !explains(packet)));
    },
    explains,
    // It is one of two balancers.
    cap: () => population(loads, (outage.to - outage.from + REPLY_SECONDS) / 2),
  };
}

/** For `join`, whose balancers hash each SYN and Initial anew. `changes` are those of the pool, and later ones are added. */
export function reshuffleExcuse(changes: readonly Span[], loads: readonly Load[]): Excuse {
  return {
    text: 'it resent, and the pool changed in the middle of its handshake',
    forgives: 'a resend',
    covers({ packets }) {
      const [first] = packets;
      const other = packets.find(({ server }) => server !== first.server);
      return (
        other?.isHandshake === true &&
        packets.every(({ server }) => server !== undefined) &&
        changes.some(({ from, to }) => first.at < to && from < other.at)
      );
    },
    cap: () => changes.length * (population(loads, SHORT_SECONDS / 2) - population(loads, 0)),
  };
}

export interface Takeover {
  readonly oldBalancer: string;
  /** When the router was changing its routes. */
  readonly move: Span;
  readonly isNat: boolean;
  /** When the servers in use, or their weights, may not have been the usual ones. Later spans are added to it. */
  readonly unusualPools: readonly Span[];
}

/** After its last handshake packet, a client needs a moment more to give the server a spare CID for a new path. */
const SPARE_CID_SECONDS = 0.25;
/** A short connection is open for about this long on a busy machine, if loss and resends are averaged in. */
const SHORT_SECONDS = 0.2;

export function takeoverExcuses(takeover: Takeover, loads: readonly Load[]): Excuse[] {
  const { oldBalancer, move, isNat, unusualPools } = takeover;

  /** It covers only a connection that the old balancer carried without fault, and that then came to the new one. */
  const excuse = (
    text: string,
    cap: number,
    covers: (each: Case, before: Packet[], after: Packet[]) => boolean,
  ): Excuse => ({
    text: `it moved to another balancer, ${text}`,
    forgives: 'a failure',
    cap: () => cap,
    covers(each) {
      const { packets } = each;
      const split = packets.findIndex(({ at, balancer }) => at > move.from && balancer !== oldBalancer);
      // The search takes one connection of a socket at a time, and meanwhile drops the packets of the others.
      const hasWaited = ({ server }: Packet, index: number, all: Packet[]) =>
        isNat && each.protocol === 'quic' && !server && all.slice(index).some((later) => later.server);
      const before = packets.slice(0, split);
      const after = packets.slice(split).filter((...each) => !hasWaited(...each));
      return (
        split > 0 && before[0].at < move.to && allReachedOneServer(before) && covers(each, before, after)
      );
    },
  });
  const inUnusualPool = ({ at }: Packet) => unusualPools.some(({ from, to }) => from < at && at < to);
  const keptItsServer = (before: Packet[], after: Packet[]) => allReachedOneServer([before[0], ...after]);

  const rehashed = excuse(
    'whose hash gave another server, as its port or the servers in use had changed (docs/reference/connections.md)',
    population(loads, 0) / 2,
    (_, [first], after) => {
      const stray = after.find(({ server }) => server !== first.server);
      if (stray?.server === undefined) return false;
      // The new balancer hashes when it first hears from a port.
      const hashed = after.find(({ clientPort }) => clientPort === stray.clientPort);
      return (
        hashed === stray && (stray.clientPort !== first.clientPort || [first, stray].some(inUnusualPool))
      );
    },
  );
  if (!isNat) return [rehashed];
  return [
    rehashed,
    excuse(
      'which TCP behind nat cannot survive (docs/reference/connections.md)',
      population(loads, SHORT_SECONDS, 'tcp'),
      ({ protocol }) => protocol === 'tcp',
    ),
    excuse(
      'and so to another address, during its handshake (docs/reference/connections.md)',
      population(loads, SHORT_SECONDS, 'quic') - population(loads, 0, 'quic') + 10,
      ({ protocol, answered = Infinity, packets }, before, after) =>
        protocol === 'quic' &&
        keptItsServer(before, after) &&
        answered > move.from &&
        packets.some(({ at, isHandshake }) => isHandshake && at > move.from - SPARE_CID_SECONDS),
    ),
    excuse(
      'and nginx loses curl when its address changes (docs/reference/compatibility.md)',
      loads.find(({ name }) => name === 'downloads').atOnce / 2,
      ({ protocol, client }, before, after) =>
        protocol === 'quic' && client.startsWith('curl') && keptItsServer(before, after),
    ),
  ];
}
