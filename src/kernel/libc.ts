import { constants } from 'node:os';
import { OperatorError } from '../errors.js';
import { bind, ffi, lazy, type Pointer } from './ffi.js';

// The kernel's internal code for this, unknown to libc, leaks out of bpf(2).
export const ENOTSUPP = 524;

const errorNames = new Map<number, string>([
  ...Object.entries(constants.errno).map(([name, number]) => [number, name] as const),
  // These numbers have two names each.
  [constants.errno.EAGAIN, 'EAGAIN'],
  [constants.errno.EOPNOTSUPP, 'EOPNOTSUPP'],
  [ENOTSUPP, 'ENOTSUPP'],
]);

const NEEDS_PRIVILEGE = 'Run as root, or with CAP_NET_ADMIN and CAP_SYS_ADMIN.';

/** A call that the kernel or a C library refused. */
export class SystemError extends OperatorError {
  /** The errno's name, such as 'EPERM'. */
  readonly code: string;

  /**
   * @param action completes "Cannot ...".
   * @param detail is the kernel's or the library's own explanation.
   */
  constructor(
    action: string,
    readonly errno: number,
    readonly detail?: string,
    remedy = errno === constants.errno.EPERM ? NEEDS_PRIVILEGE : undefined,
  ) {
    const code = errorNames.get(errno) ?? `errno ${errno}`;
    const reason = `${errno === ENOTSUPP ? 'Operation not supported' : strerror(errno)} (${code})`;
    const separator = detail?.includes('\n') ? ':\n' : ': ';
    super(`Cannot ${action}: ${reason}${detail ? separator + detail : ''}`, remedy);
    this.code = code;
  }
}

export function hasCode(error: unknown, ...codes: string[]): error is SystemError {
  return error instanceof SystemError && codes.includes(error.code);
}

/** The errno left by the latest FFI call. */
export function errno(): number {
  return ffi().errno();
}

/** Passes on the result of a libc call, or throws if it is -1. */
export function check(result: number, action: string): number {
  if (result < 0) throw new SystemError(action, errno());
  return result;
}

/** Runs a call into node:fs, so that it fails like every other call in this folder. */
export function checkFs<T>(action: string, call: () => T, remedy?: string): T {
  try {
    return call();
  } catch (error) {
    const number = (error as NodeJS.ErrnoException).errno;
    throw number === undefined ? error : new SystemError(action, Math.abs(number), undefined, remedy);
  }
}

// The C library that Node itself runs on, whether glibc or musl.
const library = lazy(() => ffi().load(null));

/** Binds a function of the C library. */
export function libcFunction<F extends (...args: never[]) => unknown>(prototype: string): F {
  return bind<F>(library, prototype);
}

const strerror = libcFunction<(errno: number) => string>('const char *strerror(int)');

/** The bare calls: they return -1 and set `errno()`. */
export const libc = {
  close: libcFunction<(fd: number) => number>('int close(int)'),
  fcntl: libcFunction<(fd: number, command: number, argument: number) => number>('int fcntl(int, int, long)'),
  flock: libcFunction<(fd: number, operation: number) => number>('int flock(int, int)'),
  ioctl: libcFunction<(fd: number, request: number, argument: Buffer) => number>(
    'int ioctl(int, unsigned long, void *)',
  ),
  socket:
    libcFunction<(family: number, type: number, protocol: number) => number>('int socket(int, int, int)'),
  bind: libcFunction<(fd: number, address: Buffer, length: number) => number>(
    'int bind(int, const void *, uint32_t)',
  ),
  setsockopt: libcFunction<
    (fd: number, level: number, name: number, value: Buffer, length: number) => number
  >('int setsockopt(int, int, int, const void *, uint32_t)'),
  send: libcFunction<(fd: number, data: Buffer, length: number, flags: number) => number>(
    'long send(int, const void *, size_t, int)',
  ),
  recv: libcFunction<(fd: number, data: Buffer, length: number, flags: number) => number>(
    'long recv(int, void *, size_t, int)',
  ),
};

const F_DUPFD_CLOEXEC = 1030;
const SOCK_CLOEXEC = 0x80000;

export function close(fd: number): void {
  libc.close(fd);
}

export function duplicate(fd: number): number {
  // Never a standard stream's number: the BPF interfaces take descriptor 0 to mean "none".
  return check(libc.fcntl(fd, F_DUPFD_CLOEXEC, 3), 'duplicate a file descriptor');
}

/** Opens a socket that child processes do not inherit. */
export function socket(family: number, type: number, protocol: number): number {
  return check(libc.socket(family, type | SOCK_CLOEXEC, protocol), 'open a socket');
}

export function setSocketOption(fd: number, level: number, name: number, value: Buffer | number): void {
  const bytes = typeof value === 'number' ? u32(value) : value;
  check(libc.setsockopt(fd, level, name, bytes, bytes.length), `set socket option ${name} at level ${level}`);
}

export function ioctl(fd: number, request: number, argument: Buffer, action: string): number {
  return check(libc.ioctl(fd, request, argument), action);
}

/** Runs `build`, which takes ownership of `fd` unless it throws. */
export function closeOnError<T>(fd: number, build: () => T): T {
  try {
    return build();
  } catch (error) {
    close(fd);
    throw error;
  }
}

/** A C `uint32_t`. */
export function u32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

export function u64(value: bigint | number): Buffer {
  return Buffer.from(BigUint64Array.of(BigInt(value)).buffer);
}

export const pageSize = libcFunction<() => number>('int getpagesize()');

const PROT_READ_WRITE = 3;
const MAP_SHARED = 0x01;
const MAP_PRIVATE = 0x02;
const MAP_FIXED = 0x10;
const MAP_ANONYMOUS = 0x20;
const MAP_NORESERVE = 0x4000;
const MAP_FAILED = 2n ** 64n - 1n;

const rawMmap = libcFunction<
  (at: Pointer | null, length: number, prot: number, flags: number, fd: number, offset: number) => Pointer
>('void *mmap(void *, size_t, int, int, int, int64_t)');
const rawMunmap = libcFunction<(at: Pointer, length: number) => number>('int munmap(void *, size_t)');

const addressRanges = new FinalizationRegistry<{ start: Pointer; length: number }>(({ start, length }) =>
  rawMunmap(start, length),
);

export interface Mapping {
  readonly buffer: Buffer;
  /** Releases the memory. The buffer then reads as zeros. */
  unmap(): void;
}

/** Maps part of `fd` for reading and writing; with an `fd` of -1, fresh page-aligned memory. */
export function mmap(fd: number, length: number, offset = 0): Mapping {
  const flags = fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED;
  const start = rawMmap(null, length, PROT_READ_WRITE, flags, fd, offset);
  if (start === MAP_FAILED) throw new SystemError(`map ${length} bytes of memory`, errno());
  const memory = ffi().view(start, length);
  addressRanges.register(memory, { start, length });
  return {
    buffer: Buffer.from(memory),
    // A view cannot be revoked, and one of unmapped memory would crash the process. So empty pages take
    // the mapping's place, and the address range is given back when the last view is collected.
    unmap(): void {
      const empty = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE;
      rawMmap(start, memory.byteLength, PROT_READ_WRITE, empty, -1, 0);
    },
  };
}
