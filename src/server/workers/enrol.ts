// Gives sockets their workers' places, and puts a program for the present configuration on their groups.

import { formatEndpoint } from '../../config/address.js';
import { OperatorError, UsageError } from '../../errors.js';
import { hasCode } from '../../kernel/libc.js';
import { attachToGroup, type SharedSocket } from '../../kernel/reuseport.js';
import type { Roster } from './roster.js';
import { groupKey, Steering } from './steering.js';

export interface Member extends SharedSocket {
  readonly pid: number;
}

export interface Seat extends Member {
  readonly worker: number;
}

/** The groups of some sockets while they are changed. Use it under the lock, and close it. */
export class Enrolment {
  private readonly opened: Steering[];

  constructor(
    private readonly roster: Roster,
    members: readonly Member[],
  ) {
    const namespaces = new Set(members.map(({ group }) => group.namespace));
    this.opened = [...namespaces].flatMap((namespace) => Steering.findAll(namespace));
  }

  /** After `commit`: the id of the map `places` of a socket's group. */
  placesId(socket: SharedSocket): number {
    return this.steeringOf(socket)?.places.mapId ?? NaN;
  }

  /** The cookies of the live workers in a socket's group, by worker number. */
  liveWorkers(socket: SharedSocket): Map<number, bigint> {
    return this.steeringOf(socket)?.liveWorkers() ?? new Map();
  }

  /** The lowest number that is not among `taken`. */
  freeWorker(taken: Iterable<number>): number {
    const used = new Set(taken);
    for (let worker = 0; worker < this.roster.size; worker++) if (!used.has(worker)) return worker;
    throw new OperatorError(
      `there are more workers than the ${this.roster.size} that the configuration provides for`,
      'Add to the server\'s "sid" list, with spares for workers that overlap during a restart.',
    );
  }

  /** A socket that has a place already moves to its new one. If any is refused, nothing changes. */
  commit(seats: readonly Seat[]): void {
    const groups = new Map<string, Seat[]>();
    for (const seat of seats)
      groups.set(groupKey(seat.group), [...(groups.get(groupKey(seat.group)) ?? []), seat]);
    const changes = [...groups.values()].map((members) => this.prepare(members));

    const undo: (() => void)[] = [];
    try {
      for (const { next, leaving, arriving } of changes) {
        for (const seat of leaving) {
          const { draining } = next.places.read(seat.worker);
          next.unseat(seat.worker);
          undo.push(() => {
            takeSeat(next, seat);
            next.places.setDraining(seat.worker, Boolean(draining));
          });
        }
        for (const seat of arriving) {
          takeSeat(next, seat);
          undo.push(() => next.unseat(seat.worker));
        }
      }
    } catch (error) {
      undo.reverse().forEach((step) => step());
      throw error;
    }
    for (const { next, fd } of changes) attachToGroup(fd, next.program);
  }

  close(): void {
    this.opened.forEach((steering) => steering.close());
  }

  private steeringOf({ group }: SharedSocket): Steering | undefined {
    return this.opened.findLast(({ record }) => groupKey(record.group) === groupKey(group));
  }

  private prepare(seats: readonly Seat[]): { next: Steering; fd: number; leaving: Seat[]; arriving: Seat[] } {
    const [first] = seats;
    const live = this.liveWorkers(first);
    // A program with no workers may be a dead group's, which the kernel has yet to free.
    const previous = live.size > 0 ? this.steeringOf(first) : undefined;
    const arriving = seats.filter(({ worker, cookie }) => live.get(worker) !== cookie);
    const leaving = [...live].flatMap(([worker, cookie]) =>
      arriving.filter((seat) => seat.cookie === cookie).map((seat) => ({ ...seat, worker })),
    );
    const staying = [...live.keys()].filter((worker) => !leaving.some((seat) => seat.worker === worker));

    seats.forEach(({ worker }) => this.roster.requireWorker(worker));
    if (previous) {
      const taken = arriving.find(({ worker }) => staying.includes(worker));
      if (taken) throw occupied(taken, previous.places.read(taken.worker).pid);
      staying.forEach((worker) => this.requireSameSids(previous, worker));
    }
    const next = Steering.load(first.group, this.roster, previous);
    this.opened.push(next);
    return { next, fd: first.fd, leaving, arriving };
  }

  /** A running worker goes on issuing the SIDs that it started with. */
  private requireSameSids({ record }: Steering, worker: number): void {
    const now = this.roster.ownSids();
    const moved = record.sids[worker]?.find((sid) =>
      now.some((sids, n) => n !== worker && sids.includes(sid)),
    );
    if (!moved) return;
    throw new UsageError(
      `the configuration gives server ID ${moved.split(':')[1]} to another worker, while worker ${worker} still runs with it`,
      'Keep the order of the "sid" list and add to its end, or stop all the workers first.',
    );
  }
}

function occupied({ worker, group }: Seat, pid: number): OperatorError {
  return new OperatorError(
    `worker ${worker} is already running on ${formatEndpoint(group)}, as process ${pid}`,
    'Wait until it has closed its socket, or give the newcomer another number.',
  );
}

function takeSeat(steering: Steering, { worker, fd, cookie, pid }: Seat): void {
  steering.places.reset(worker, cookie, pid);
  try {
    steering.seat(worker, fd);
  } catch (error) {
    if (!hasCode(error, 'EBUSY')) throw error;
    throw new OperatorError(
      `another BPF program already steers the socket of process ${pid}`,
      "Turn off the server's own steering, such as nginx's quic_bpf, or use that alone.",
    );
  }
}
