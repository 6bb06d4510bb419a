// A TCP probe of a silent server holds a descriptor for a whole interval. Where the process has too few for all
// servers, probes take turns, so that the rest of the agent never runs out.

import type { Socket } from 'node:net';
import { descriptorLimit } from '../../kernel/processes.js';

export class SocketBudget {
  private free = Math.floor(descriptorLimit() / 2);
  /** In the order of their turns. */
  private readonly waiting = new Set<() => Socket>();

  /** Calls `open` as soon as a descriptor is free, which may be at once. */
  request(open: () => Socket): void {
    this.waiting.add(open);
    this.serve();
  }

  cancel(open: () => Socket): void {
    this.waiting.delete(open);
  }

  private serve(): void {
    for (const open of this.waiting) {
      if (this.free === 0) return;
      this.waiting.delete(open);
      open().once('close', () => {
        this.free++;
        this.serve();
      });
      this.free--;
    }
  }
}
