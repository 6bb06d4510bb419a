// A server's first answer to an offer may be a stateless reset, so it waits here until a second shows that it is not.

import { SEARCH_MS } from './searcher.js';

/** Of each generation. Most are resets that nobody comes for, and an owner's second answer mostly follows at once. */
const MAX_ANSWERS = 1024;

export class FirstAnswers {
  private newer = new Map<number, Buffer>();
  private older = new Map<number, Buffer>();
  private renewAt = 0;

  /** Keeps a copy of the frame. */
  keep(key: number, frame: Buffer, now: number): void {
    if (this.newer.size >= MAX_ANSWERS || now >= this.renewAt) {
      this.older = this.newer;
      this.newer = new Map();
      this.renewAt = now + SEARCH_MS;
    }
    this.newer.set(key, Buffer.from(frame));
  }

  take(key: number): Buffer | undefined {
    const frame = this.newer.get(key) ?? this.older.get(key);
    this.newer.delete(key);
    this.older.delete(key);
    return frame;
  }
}
