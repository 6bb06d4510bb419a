// A TCP probe of a silent server holds a descriptor for a whole interval. Where the process has too few for all
// servers, probes take turns, so that the rest of the agent never runs out.

import { descriptorLimit } from '../../kernel/processes.js';

/** Opens one socket, and calls `release` once it is closed. */
export type Opener = (release: () => void) => void;

export class SocketBudget {
  private free = Math.floor(descriptorLimit() / 2);
  /** In the order of their turns. */
  private readonly waiting = new Set<Opener>();

  /** Calls `open` as soon as a descriptor is free, which may be at once. */
  request(open: Opener): void {
    this.waiting.add(open);
    this.serve();
  }

  cancel(open: Opener): void {
    this.waiting.delete(open);
  }

  /** Gives the descriptors that have been released to those that wait. */
  serve(): void {
    for (const open of this.waiting) {
      if (this.free === 0) return;
      this.waiting.delete(open);
      this.free--;
      open(() => this.free++);
    }
  }
}
