// scripts/long-run.sh fuzz [MINUTES] [SEED]
import assert from 'node:assert/strict';
import { Random } from '../support/random.js';
import { Fuzzer } from './fuzzer.js';

const CASES_PER_SEED = 1000;
// Generous, as they include the garbage and the compiler of the fuzzer itself.
const MAX_MICROSECONDS = 100_000;
const MAX_RESIDENT_MB = 400;

const [minutes = 10, seed = 1] = process.argv.slice(2).map(Number);
if (!(minutes > 0) || !Number.isInteger(seed))
  throw new Error('Usage: scripts/long-run.sh fuzz [MINUTES] [SEED]');

const fuzzer = new Fuzzer();
let rounds = 0;
for (const end = Date.now() + 60_000 * minutes; Date.now() < end; rounds++) {
  const random = new Random(`${seed} ${rounds}`);
  try {
    for (let i = 0; i < CASES_PER_SEED; i++) fuzzer.tryOne(random);
  } catch (cause) {
    throw new Error(`Round ${rounds} of seed ${seed} failed`, { cause });
  }
}

const { maxRSS, userCPUTime, systemCPUTime } = process.resourceUsage();
const residentMb = Math.round(maxRSS / 1024);
console.log({
  flights: rounds * CASES_PER_SEED,
  datagrams: fuzzer.datagrams,
  readings: fuzzer.seen,
  slowestMicroseconds: fuzzer.slowest,
  residentMb,
  processorSeconds: Math.round((userCPUTime + systemCPUTime) / 1e6),
});
assert.ok(
  fuzzer.slowest < MAX_MICROSECONDS && residentMb < MAX_RESIDENT_MB,
  'time or memory is out of bounds',
);
