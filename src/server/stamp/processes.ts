// What the processes of nginx are doing. Its forks, such as Angie, put their own name in the same titles.

import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../../errors.js';
import { isTooBusyFor, listProcesses, polledInodesOf, titleOf } from '../../kernel/processes.js';

const POLL_MS = 50;
const RELOAD_PATIENCE_MS = 45_000;

export function isWorker(pid: number): boolean {
  return /^\S+: worker process/.test(titleOf(pid));
}

/** By inode. Old workers read a socket only to finish their connections. */
export function socketsBeingRead(): Map<number, 'new connections' | 'old connections'> {
  const workers = listProcesses().filter(isWorker);
  const isOld = (pid: number): boolean => titleOf(pid).includes('is shutting down');
  const old = workers.filter(isOld);
  const current = workers.filter((pid) => !old.includes(pid));
  return new Map([
    ...old.flatMap(polledInodesOf).map((inode) => [inode, 'old connections'] as const),
    ...current.flatMap(polledInodesOf).map((inode) => [inode, 'new connections'] as const),
  ]);
}

/**
 * `nginx -s reload` returns as soon as it has sent its signal. A master blocks that signal except while it is idle,
 * and a new worker has the master's title until it reads its sockets.
 */
export async function awaitIdleMasters(holdsSocket: (pid: number) => boolean): Promise<void> {
  const isBusy = (pid: number): boolean =>
    /^\S+: master process/.test(titleOf(pid)) && isTooBusyFor(pid, 'SIGHUP') && holdsSocket(pid);
  const deadline = performance.now() + RELOAD_PATIENCE_MS;
  for (let busy; (busy = listProcesses().find(isBusy)); await sleep(POLL_MS)) {
    if (performance.now() < deadline) continue;
    throw new OperatorError(
      `nginx's process ${busy} is still starting or reloading after ${RELOAD_PATIENCE_MS / 1000} s`,
      'Run stamp again when it has finished.',
    );
  }
}
