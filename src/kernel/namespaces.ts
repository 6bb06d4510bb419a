// Other network namespaces. Needs CAP_SYS_ADMIN.

import { closeSync, openSync } from 'node:fs';
import { check, checkFs, libcFunction } from './libc.js';

const CLONE_NEWNET = 0x40000000;
export const OWN_NAMESPACE = '/proc/thread-self/ns/net';

const setns = libcFunction<(fd: number, type: number) => number>('int setns(int, int)');

/** Runs `work` with this thread in the namespace of the file `path`. What `work` does after an `await` is outside. */
export function inNamespace<T>(path: string, work: () => T): T {
  return withOpen(OWN_NAMESPACE, (home) => {
    withOpen(path, (away) => check(setns(away, CLONE_NEWNET), `enter the network namespace ${path}`));
    try {
      return work();
    } finally {
      check(setns(home, CLONE_NEWNET), 'return to the network namespace of this process');
    }
  });
}

function withOpen<T>(path: string, use: (fd: number) => T): T {
  const fd = checkFs(`open ${path}`, () => openSync(path, 'r'));
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}
