// Judges whether the samples of a soak show a leak.

/** From the early period to the late one, which are eight minutes apart in a run of twenty. */
const ALLOWED_GROWTH = {
  // A sound run can add a megabyte, as V8 goes on compiling.
  'heap KiB': 1536,
  // Buffers, and all that C libraries allocate.
  'malloc KiB': 512,
  // Only for pages that neither of those counts, since the allocators keep and return free pages by the megabyte.
  'other resident KiB': 6144,
  // Views of mapped maps come and go with reloads, two of 1.2 MiB among them. A leak would add one with each reload.
  'views KiB': 3072,
  descriptors: 0,
  // Maps are mapped when first used after a reload, so from 16 to 22 are. A leak would add one with each reload.
  'shared mappings': 6,
  'BPF programs': 0,
  'BPF maps': 0,
  interfaces: 0,
};

export type Sample = Record<keyof typeof ALLOWED_GROWTH, number>;

export interface Growth {
  readonly name: string;
  readonly before: number;
  readonly after: number;
  readonly allowed: number;
  readonly leaks: boolean;
}

/** Compares the low points of two periods: work in progress raises single samples, and a leak all of them. */
export function growth(early: Sample[], late: Sample[], names = Object.keys(ALLOWED_GROWTH)): Growth[] {
  return names.map((name) => {
    const [before, after] = [early, late].map((samples) => Math.min(...samples.map((each) => each[name])));
    const allowed = ALLOWED_GROWTH[name];
    return { name, before, after, allowed, leaks: after - before > allowed };
  });
}
