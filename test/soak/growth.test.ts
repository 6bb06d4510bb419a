import assert from 'node:assert/strict';
import { Random } from '../support/random.js';
import { growth, type Sample } from './growth.js';

/** The minutes at which the early and the late period begin in a run of the default length. Each takes two. */
const [EARLY, LATE] = [7, 15];
const SAMPLES_PER_MINUTE = 6;

/** The names of what the judge finds leaking, in an agent whose figures vary about as much as a real one's. */
function leaksFound(seed: number, leaking?: string, perHour = 0): string[] {
  const random = new Random(seed);
  const sampleAt = (minute: number): Sample => {
    const sample = {
      'heap KiB': 19_000 + random.int(0, 200),
      'malloc KiB': 7550 + random.int(0, 150),
      'other resident KiB': 55_500 + random.int(0, 2500),
      'views KiB': random.pick([4230, 5390, 6620, 6690]),
      descriptors: 91,
      'shared mappings': random.int(18, 21),
      'BPF programs': 1,
      'BPF maps': 50,
      interfaces: 3,
    };
    if (leaking) sample[leaking] += Math.floor((perHour * minute) / 60);
    return sample;
  };
  const period = (start: number) =>
    Array.from({ length: 2 * SAMPLES_PER_MINUTE }, (_, n) => sampleAt(start + n / SAMPLES_PER_MINUTE));
  return growth(period(EARLY), period(LATE)).flatMap(({ name, leaks }) => (leaks ? name : []));
}

describe("the soak's judge", () => {
  const seeds = Array.from({ length: 100 }, (_, seed) => seed);

  it('passes an agent that leaks nothing', () => {
    for (const seed of seeds) assert.deepEqual(leaksFound(seed), []);
  });

  for (const [name, perHour] of [
    ['malloc KiB', 5 * 1024],
    ['heap KiB', 13 * 1024],
    ['other resident KiB', 56 * 1024],
    ['descriptors', 8],
    ['BPF maps', 8],
  ] as const) {
    it(`finds a leak of ${perHour} ${name} an hour`, () => {
      for (const seed of seeds) assert.deepEqual(leaksFound(seed, name, perHour), [name]);
    });
  }
});
