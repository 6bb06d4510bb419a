import {
  closeSync,
  constants,
  fstatSync,
  lstatSync,
  mkdirSync,
  ftruncateSync,
  openSync,
  readFileSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { constants as os } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../errors.js';
import { checkFs, errno, libc, SystemError } from './libc.js';
import { print, STDERR } from './output.js';
import { titleOf, unlessGone } from './processes.js';

const FOLDER = '/run/quiclb-xdp';
const REMEDY = `Run as root, with /run writable, or create ${FOLDER} for this user.`;
const POLL_MILLISECONDS = 10;
const QUIET_MS = 1000;
/** Longer than systemd's watchdog takes to end an agent that hangs. */
const PATIENCE_MS = 60_000;
const LOCK_EX = 2;
const LOCK_NB = 4;

export class LockTimeout extends OperatorError {}

/** Whoever can write to the folder can hold the lock for ever, or break it. */
export function requirePrivateFolder(folder: string): void {
  checkFs(`create ${folder}`, () => mkdirSync(folder, { recursive: true, mode: 0o700 }), REMEDY);
  const stats = lstatSync(folder);
  const trustedOwner = stats.uid === 0 || stats.uid === process.geteuid?.();
  if (!stats.isDirectory() || !trustedOwner || stats.mode & 0o022) {
    throw new OperatorError(
      `${folder} is not a folder that only root can change.`,
      'Remove it; it will be created again.',
    );
  }
}

function tryLock(path: string): number | undefined {
  const { O_CREAT, O_NOFOLLOW, O_RDWR } = constants;
  const fd = checkFs(`open ${path}`, () => openSync(path, O_RDWR | O_CREAT | O_NOFOLLOW, 0o600), REMEDY);
  const failure = libc.flock(fd, LOCK_EX | LOCK_NB) === 0 ? 0 : errno();
  // Each holder removes the file as it leaves, and a lock on a removed file excludes nobody.
  if (!failure && fstatSync(fd).nlink > 0) return fd;
  closeSync(fd);
  if (failure && failure !== os.errno.EAGAIN) throw new SystemError(`lock ${path}`, failure);
  return undefined;
}

function lockPath(): string {
  requirePrivateFolder(FOLDER);
  const namespace = checkFs(
    'identify the network namespace',
    () => statSync('/proc/self/ns/net'),
    'Mount /proc.',
  );
  return `${FOLDER}/net-${namespace.ino}.lock`;
}

/** The holder names itself in the file, as /proc of a waiter in a container would not show it. */
function sign(fd: number): void {
  try {
    ftruncateSync(fd);
    writeSync(fd, `process ${process.pid} (${titleOf(process.pid).replace(/\p{Cc}/gu, ' ')})`);
  } catch {
    // A full /run must not stop a drain.
  }
}

function holderOf(path: string): string {
  return unlessGone(() => readFileSync(path, 'utf8')) || 'another process (see lslocks)';
}

async function acquire(path: string, since: number, patienceMs: number): Promise<number> {
  for (let isQuiet = true; ; await sleep(POLL_MILLISECONDS)) {
    const fd = tryLock(path);
    if (fd !== undefined) return fd;
    const waited = performance.now() - since;
    if (waited >= patienceMs) {
      throw new LockTimeout(
        `gave up after ${patienceMs / 1000} s of waiting for the lock, which ${holderOf(path)} holds`,
        'Let that process finish, or end it if it hangs, and try again.',
      );
    }
    if (isQuiet && waited >= QUIET_MS) {
      isQuiet = false;
      print(STDERR, [`waiting for the lock, which ${holderOf(path)} holds`]);
    }
  }
}

async function lockAndRun<T>(work: () => T | Promise<T>, since: number, patienceMs: number): Promise<T> {
  const path = lockPath();
  const fd = await acquire(path, since, patienceMs);
  try {
    sign(fd);
    return await work();
  } finally {
    try {
      rmSync(path, { force: true });
    } finally {
      closeSync(fd);
    }
  }
}

let lastInLine: Promise<unknown> = Promise.resolve();

/**
 * Runs `work` while no other caller in this network namespace, in any process, runs its own. The kernel
 * releases the lock of a process that dies. Not reentrant: `work` that awaits `withLock` waits for ever.
 * Everybody waits for `work`, so it should wait neither for the network nor for the reader of its output.
 */
export async function withLock<T>(work: () => T | Promise<T>, patienceMs = PATIENCE_MS): Promise<T> {
  const since = performance.now();
  const result = lastInLine.then(() => lockAndRun(work, since, patienceMs));
  lastInLine = result.catch(() => undefined);
  return result;
}
