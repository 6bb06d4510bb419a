import { check, libcFunction } from './libc.js';

const CLOCK_MONOTONIC_COARSE = 6;

const clockGetres = libcFunction<(clock: number, timespec: BigInt64Array) => number>(
  'int clock_getres(int, void *)',
);

const TIME_ERROR = 5;
const TIMEX_SIZE = 208;

const adjtimex = libcFunction<(timex: Buffer) => number>('int adjtimex(void *)');

/** Whether an NTP or PTP daemon has told the kernel that it keeps the time. A zeroed `struct timex` only reads. */
export function isClockSynchronised(): boolean {
  return check(adjtimex(Buffer.alloc(TIMEX_SIZE)), "read the clock's state") !== TIME_ERROR;
}

/** CLOCK_MONOTONIC, which `bpf_ktime_get_ns` reads too. */
export function monotonicMs(): number {
  return Number(process.hrtime.bigint() / 1_000_000n);
}

/** The kernel's HZ: the rate at which `bpf_jiffies64` counts. The coarse clock advances once a tick. */
export function ticksPerSecond(): number {
  const timespec = new BigInt64Array(2);
  check(clockGetres(CLOCK_MONOTONIC_COARSE, timespec), "read the kernel's tick rate");
  const [seconds, nanoseconds] = timespec;
  return Math.round(1 / (Number(seconds) + Number(nanoseconds) / 1e9));
}
