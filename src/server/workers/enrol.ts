// Gives sockets their workers' slots, and puts a program for the present configuration on their groups.

import { formatEndpoint } from '../../config/values/address.js';
import { OperatorError, UsageError } from '../../errors.js';
import { hasCode } from '../../kernel/libc.js';
import { attachToGroup, type SharedSocket } from '../../kernel/sockets/reuseport.js';
import type { WorkerIds } from './worker-ids.js';
import { groupKey, Steering } from './steering.js';

export interface Member extends SharedSocket {
  readonly pid: number;
}

export interface WorkerSocket extends Member {
  readonly worker: number;
}

/** The groups of some sockets while they are changed. Use it under the lock, and close it. */
export class Enrolment {
  private readonly opened: Steering[];

  constructor(
    private readonly workerIds: WorkerIds,
    members: readonly Member[],
  ) {
    const namespaces = new Set(members.map(({ group }) => group.namespace));
    this.opened = [...namespaces].flatMap((namespace) => Steering.findAll(namespace));
  }

  /** After `commit`: the id of the map `worker_slots` of a socket's group. */
  slotsId(socket: SharedSocket): number {
    return this.steeringOf(socket)?.slots.mapId ?? NaN;
  }

  /** The cookies of the live workers in a socket's group, by worker number. */
  liveWorkers(socket: SharedSocket): Map<number, bigint> {
    return this.steeringOf(socket)?.liveWorkers() ?? new Map();
  }

  /** The lowest number that is not among `taken`. */
  freeWorker(taken: Iterable<number>): number {
    const used = new Set(taken);
    for (let worker = 0; worker < this.workerIds.size; worker++) if (!used.has(worker)) return worker;
    throw new OperatorError(
      `there are more workers than the ${this.workerIds.size} that the configuration provides for`,
      'Add to the server\'s "sid" list, with spares for workers that overlap during a restart.',
    );
  }

  /** A socket that has a slot already moves to its new one. If any is refused, nothing changes. */
  commit(enrolled: readonly WorkerSocket[]): void {
    const groups = new Map<string, WorkerSocket[]>();
    for (const socket of enrolled)
      groups.set(groupKey(socket.group), [...(groups.get(groupKey(socket.group)) ?? []), socket]);
    const changes = [...groups.values()].map((members) => this.prepare(members));

    const undo: (() => void)[] = [];
    try {
      for (const { next, leaving, arriving } of changes) {
        for (const socket of leaving) {
          const { draining } = next.slots.read(socket.worker);
          next.removeSocket(socket.worker);
          undo.push(() => {
            enterSlot(next, socket);
            next.slots.setDraining(socket.worker, Boolean(draining));
          });
        }
        for (const socket of arriving) {
          enterSlot(next, socket);
          undo.push(() => next.removeSocket(socket.worker));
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

  private prepare(enrolled: readonly WorkerSocket[]): {
    next: Steering;
    fd: number;
    leaving: WorkerSocket[];
    arriving: WorkerSocket[];
  } {
    const [first] = enrolled;
    const live = this.liveWorkers(first);
    // A program with no workers may be a dead group's, which the kernel has yet to free.
    const previous = live.size > 0 ? this.steeringOf(first) : undefined;
    const arriving = enrolled.filter(({ worker, cookie }) => live.get(worker) !== cookie);
    const leaving = [...live].flatMap(([worker, cookie]) =>
      arriving.filter((socket) => socket.cookie === cookie).map((socket) => ({ ...socket, worker })),
    );
    const staying = [...live.keys()].filter((worker) => !leaving.some((socket) => socket.worker === worker));

    enrolled.forEach(({ worker }) => this.workerIds.requireWorker(worker));
    if (previous) {
      const taken = arriving.find(({ worker }) => staying.includes(worker));
      if (taken) throw occupied(taken, previous.slots.read(taken.worker).pid);
      staying.forEach((worker) => this.requireSameSids(previous, worker));
    }
    const next = Steering.load(first.group, this.workerIds, previous);
    this.opened.push(next);
    return { next, fd: first.fd, leaving, arriving };
  }

  /** A running worker goes on issuing the SIDs that it started with. */
  private requireSameSids({ record }: Steering, worker: number): void {
    const now = this.workerIds.ownSids();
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

function occupied({ worker, group }: WorkerSocket, pid: number): OperatorError {
  return new OperatorError(
    `worker ${worker} is already running on ${formatEndpoint(group)}, as process ${pid}`,
    'Wait until it has closed its socket, or give the new worker another number.',
  );
}

function enterSlot(steering: Steering, { worker, fd, cookie, pid }: WorkerSocket): void {
  steering.slots.reset(worker, cookie, pid);
  try {
    steering.addSocket(worker, fd);
  } catch (error) {
    if (!hasCode(error, 'EBUSY')) throw error;
    throw new OperatorError(
      `another BPF program already steers the socket of process ${pid}`,
      "Turn off the server's own steering, such as nginx's quic_bpf, or use that alone.",
    );
  }
}
