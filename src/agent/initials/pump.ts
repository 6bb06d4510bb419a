// Serves the queues of one thread: asleep in poll while idle, and by the clock while busy.

import { SystemError } from '../../kernel/libc.js';
import { PollSet, pause } from '../../kernel/poll.js';
import type { KernelState } from '../threads/kernel-state.js';
import { publishHandoffs } from './handoff-counts.js';
import { Queue, type QueuePlan, type Refusal } from './queue.js';

/** Under load, frames gather for this long, so that a wake-up and a batch are shared among many. */
const GATHER_MS = 0.4;

export class Pump {
  private queues: Queue[] = [];
  private readable = new PollSet([]);

  constructor(
    /** Takes some frames from a queue, and returns how many. */
    private readonly serve: (queue: Queue) => number,
    /** Does some of the work that waits for no frame, and returns the milliseconds until there is more. */
    private readonly advance: () => number,
  ) {}

  get hasQueues(): boolean {
    return this.queues.length > 0;
  }

  /** Opens the queues that are new, and closes those that are not listed. */
  assign(plans: readonly QueuePlan[], kernel: KernelState): Refusal[] {
    const isSame = (a: QueuePlan, b: QueuePlan): boolean => a.firstSocket === b.firstSocket;
    const gone = this.queues.filter((queue) => !plans.some((plan) => isSame(plan, queue.plan)));
    for (const queue of gone) queue.close();
    this.queues = this.queues.filter((queue) => !gone.includes(queue));

    const refusals: Refusal[] = [];
    for (const plan of plans) {
      try {
        const open = this.queues.find((queue) => isSame(plan, queue.plan));
        if (open) open.follow(plan);
        else this.queues.push(new Queue(plan, kernel));
      } catch (error) {
        if (!(error instanceof SystemError)) throw error;
        refusals.push({ firstSocket: plan.firstSocket, code: error.code, message: error.message });
      }
    }
    this.readable = new PollSet(this.queues.flatMap(({ socket }) => socket.fds));
    return refusals;
  }

  /** Blocks the thread for about so long. */
  run(milliseconds: number, kernel: KernelState): void {
    const end = performance.now() + milliseconds;
    let gathered = 0;
    for (let left = milliseconds; left > 0; left = end - performance.now()) {
      let served = 0;
      let unsent = false;
      for (const queue of this.queues) {
        served += this.serve(queue);
        unsent = queue.socket.flush() || unsent;
      }
      gathered += served;
      const idleMs = this.advance();
      if (served > 0 || idleMs <= 0) continue;
      if (gathered > 0 || unsent) pause(GATHER_MS);
      else this.readable.wait(Math.min(left, idleMs));
      gathered = 0;
    }
    for (const { socket } of this.queues) publishHandoffs(socket, kernel);
  }
}
