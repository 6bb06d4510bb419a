// A running nginx, seen from outside: its QUIC sockets, and what its build and its settings do with them.

import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Endpoint } from '../../config/model.js';
import { quote } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import { checkFs, close } from '../../kernel/libc.js';
import { listProcesses } from '../../kernel/processes.js';
import { borrowSocket, findHolders, listUdpSockets } from '../../kernel/sockets/owners.js';
import { describeSocket, hasReusePort, type SocketGroup } from '../../kernel/sockets/reuseport.js';
import { groupKey } from '../workers/steering.js';
import { awaitIdleMasters, isWorker, socketsBeingRead } from './processes.js';

const SETTLING_MILLISECONDS = 50;

/** nginx logs this if the call fails, so only a build that makes the call holds the text. */
const COOKIE_MESSAGE = 'quic getsockopt(SO_COOKIE) failed';

export interface NginxSocket {
  /** Our own descriptor for it. */
  readonly fd: number;
  readonly cookie: bigint;
  /** The oldest process that holds it. */
  readonly pid: number;
  /** It takes no new connections, as after a reload. */
  readonly isRetired: boolean;
  /** Retired, and no worker reads it. After an upgrade in place, the new master keeps such sockets for ever. */
  readonly isAbandoned: boolean;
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
    await awaitIdleMasters((pid) => findHolders(listUdpSockets().filter(matches), [pid]).length > 0);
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
    const holdings = findHolders(listUdpSockets().filter(matches), listProcesses());
    const readFor = socketsBeingRead();
    for (const held of holdings) {
      const fd = borrowSocket(held);
      borrowed.push(fd);
      const { cookie, group } = describeSocket(fd);
      const listener = listeners.get(groupKey(group)) ?? {
        group,
        hasReusePort: hasReusePort(fd),
        sockets: [],
      };
      // Only epoll shows what a worker reads, and nginx may be set to use something else.
      const showsReaders = holdings.some(
        ({ address, port, inode }) => address === held.address && port === held.port && readFor.has(inode),
      );
      const purpose = showsReaders ? readFor.get(held.inode) : 'new connections';
      const isRetired = isWorker(held.pid) || purpose !== 'new connections';
      listener.sockets.push({ fd, cookie, pid: held.pid, isRetired, isAbandoned: purpose === undefined });
      listeners.set(groupKey(group), listener);
    }
    return use([...listeners.values()]);
  } finally {
    borrowed.forEach(close);
  }
}

export function requireCookieCall(pid: number): void {
  const program = checkFs(`read the program of process ${pid}`, () => readFileSync(`/proc/${pid}/exe`));
  if (program.includes(COOKIE_MESSAGE)) return;
  const name = readFileSync(`/proc/${pid}/comm`, 'utf8').trim();
  throw new OperatorError(
    `process ${pid} (${quote(name)}) never asks for its socket's cookie, so its CIDs cannot be stamped`,
    'Run it without stamp: behind nat and dnat, the balancer then learns its CIDs and searches for a client that migrates. ' +
      "Stamping takes a server that asks, such as nginx from 1.25 with QUIC's BPF support. Angie from 1.11 does not.",
  );
}
