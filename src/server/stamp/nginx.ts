// A running nginx, seen from outside: its QUIC sockets, and what its build and its settings do with them.

import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Endpoint } from '../../config/model.js';
import { quote } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import { checkFs, close } from '../../kernel/libc.js';
import { listProcesses, titleOf } from '../../kernel/processes.js';
import { borrowSocket, findHolders, listUdpSockets } from '../../kernel/sockets/owners.js';
import { describeSocket, hasReusePort, type SocketGroup } from '../../kernel/sockets/reuseport.js';
import { groupKey } from '../workers/steering.js';

const SETTLING_MILLISECONDS = 50;

/** nginx logs this if the call fails, so only a build that makes the call holds the text. */
const COOKIE_MESSAGE = 'quic getsockopt(SO_COOKIE) failed';

export interface NginxSocket {
  /** Our own descriptor for it. */
  readonly fd: number;
  readonly cookie: bigint;
  /** The oldest process that holds it. */
  readonly pid: number;
  /** The master has closed it at a reload, and only old workers hold it. */
  readonly isRetired: boolean;
}

/** The sockets of one `listen` directive. */
export interface Listener {
  readonly group: SocketGroup;
  readonly hasReusePort: boolean;
  /** In the order of their holders' age, so the master's come first. */
  readonly sockets: readonly NginxSocket[];
}

export type Matcher = (bound: Endpoint) => boolean;

/** Changes whenever a matching socket opens or closes. */
export function socketsFingerprint(matches: Matcher): string {
  return listUdpSockets()
    .filter(matches)
    .map(({ inode }) => inode)
    .sort()
    .join();
}

/** In the middle of a reload the master holds the old sockets and the new, which would pass for one generation. */
export async function settledFingerprint(matches: Matcher): Promise<string> {
  for (;;) {
    const before = socketsFingerprint(matches);
    await sleep(SETTLING_MILLISECONDS);
    if (socketsFingerprint(matches) === before) return before;
  }
}

/** The descriptors last until `use` returns. */
export function withListeners<T>(matches: Matcher, use: (listeners: Listener[]) => T): T {
  const listeners = new Map<string, Listener & { sockets: NginxSocket[] }>();
  const borrowed: number[] = [];
  try {
    for (const held of findHolders(listUdpSockets().filter(matches), listProcesses())) {
      const fd = borrowSocket(held);
      borrowed.push(fd);
      const { cookie, group } = describeSocket(fd);
      const listener = listeners.get(groupKey(group)) ?? {
        group,
        hasReusePort: hasReusePort(fd),
        sockets: [],
      };
      listener.sockets.push({ fd, cookie, pid: held.pid, isRetired: isWorker(held.pid) });
      listeners.set(groupKey(group), listener);
    }
    return use([...listeners.values()]);
  } finally {
    borrowed.forEach(close);
  }
}

function isWorker(pid: number): boolean {
  return titleOf(pid).startsWith('nginx: worker process');
}

export function requireCookieCall(pid: number): void {
  const program = checkFs(`read the program of process ${pid}`, () => readFileSync(`/proc/${pid}/exe`));
  if (program.includes(COOKIE_MESSAGE)) return;
  const name = readFileSync(`/proc/${pid}/comm`, 'utf8').trim();
  throw new OperatorError(
    `process ${pid} (${quote(name)}) never asks for its socket's cookie, so its CIDs cannot be stamped`,
    "It takes nginx 1.25 or later, built with QUIC's BPF support, as Debian's is. " +
      'To get that, build nginx on Linux with the headers of 5.7 or later, and without --without-quic_bpf_module.',
  );
}
