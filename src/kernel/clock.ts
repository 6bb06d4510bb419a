import { check, libcFunction } from './libc.js';

const CLOCK_MONOTONIC_COARSE = 6;

const clockGetres = libcFunction<(clock: number, timespec: BigInt64Array) => number>(
  'int clock_getres(int, void *)',
);

/** The kernel's HZ: the rate at which `bpf_jiffies64` counts. The coarse clock advances once a tick. */
export function ticksPerSecond(): number {
  const timespec = new BigInt64Array(2);
  check(clockGetres(CLOCK_MONOTONIC_COARSE, timespec), "read the kernel's tick rate");
  const [seconds, nanoseconds] = timespec;
  return Math.round(1 / (Number(seconds) + Number(nanoseconds) / 1e9));
}
