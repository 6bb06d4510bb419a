import { closeSync, constants, fstatSync, lstatSync, mkdirSync, openSync, rmSync, statSync } from 'node:fs';
import { constants as os } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../errors.js';
import { checkFs, errno, libc, SystemError } from './libc.js';

const FOLDER = '/run/quiclb-xdp';
const REMEDY = `Run as root, with /run writable, or create ${FOLDER} for this user.`;
const POLL_MILLISECONDS = 10;
const LOCK_EX = 2;
const LOCK_NB = 4;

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

async function lockAndRun<T>(work: () => T | Promise<T>): Promise<T> {
  requirePrivateFolder(FOLDER);
  const namespace = checkFs(
    'identify the network namespace',
    () => statSync('/proc/self/ns/net'),
    'Mount /proc.',
  );
  const path = `${FOLDER}/net-${namespace.ino}.lock`;
  let fd: number | undefined;
  while ((fd = tryLock(path)) === undefined) await sleep(POLL_MILLISECONDS);
  try {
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
 */
export async function withLock<T>(work: () => T | Promise<T>): Promise<T> {
  const result = lastInLine.then(() => lockAndRun(work));
  lastInLine = result.catch(() => undefined);
  return result;
}
