// A table that forgets, and is never full.

/** In seconds. */
export interface Clock {
  now: number;
}

export class Leases<T extends { expiry: number }> {
  private readonly entries = new Map<string, T>();

  constructor(private readonly clock: Clock) {}

  get(key: string): T | undefined {
    const entry = this.entries.get(key);
    return entry && entry.expiry > this.clock.now ? entry : undefined;
  }

  set(key: string, entry: T): T {
    this.entries.set(key, entry);
    return entry;
  }
}
