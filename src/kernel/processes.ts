// What /proc tells of other processes.

import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { constants } from 'node:os';

/** A process or a descriptor may go at any moment, and a kernel may lack IPv6. */
export function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    if (['ENOENT', 'ENOTDIR', 'ESRCH', 'EACCES'].includes(code)) return undefined;
    throw error;
  }
}

/** Fields count from 1, as in proc(5). 0 if the process has gone. */
function statField(pid: number, field: number): number {
  const stat = unlessGone(() => readFileSync(`/proc/${pid}/stat`, 'latin1')) ?? '';
  // The name, field 2, may hold spaces and brackets.
  return Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[field - 3] ?? 0);
}

export function parentOf(pid: number): number {
  return statField(pid, 4);
}

/** Every process, oldest first. */
export function listProcesses(): number[] {
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map((name) => ({ pid: Number(name), start: statField(Number(name), 22) }))
    .sort((a, b) => a.start - b.start || a.pid - b.pid)
    .map(({ pid }) => pid);
}

/** What `ps` shows of it. */
export function titleOf(pid: number): string {
  const words = unlessGone(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8')) ?? '';
  return words.replaceAll('\0', ' ').trim();
}

/** In the order of their numbers, each with what it stands for, such as `socket:[4711]`. */
export function descriptorsOf(pid: number): { fd: number; target: string }[] {
  return (unlessGone(() => readdirSync(`/proc/${pid}/fd`).map(Number)) ?? [])
    .sort((a, b) => a - b)
    .map((fd) => ({ fd, target: unlessGone(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? '' }));
}

/** The ids of the BPF maps that a process has open. */
export function mapIdsOf(pid: number): number[] {
  return descriptorsOf(pid)
    .filter(({ target }) => target === 'anon_inode:bpf-map')
    .map(({ fd }) => unlessGone(() => readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'latin1')) ?? '')
    .flatMap((info) => /^map_id:\s*(\d+)/m.exec(info)?.[1] ?? [])
    .map(Number);
}

/** The inodes of all that a process watches with epoll. */
export function polledInodesOf(pid: number): number[] {
  return descriptorsOf(pid)
    .filter(({ target }) => target === 'anon_inode:[eventpoll]')
    .map(({ fd }) => unlessGone(() => readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'latin1')) ?? '')
    .flatMap((info) => [...info.matchAll(/^tfd:.* ino:(\w+)/gm)].map(([, inode]) => parseInt(inode, 16)));
}

/** False while a process sleeps with the signal neither blocked nor pending, or is stopped, or has gone. */
export function isTooBusyFor(pid: number, signal: NodeJS.Signals): boolean {
  const status = unlessGone(() => readFileSync(`/proc/${pid}/status`, 'latin1')) ?? '';
  if (!/^State:\s*S/m.test(status)) return /^State:\s*[RD]/m.test(status);
  const bit = 1n << BigInt(constants.signals[signal] - 1);
  return [...status.matchAll(/^(?:SigBlk|SigPnd|ShdPnd):\s*(\w+)/gm)].some(
    ([, mask]) => BigInt(`0x${mask}`) & bit,
  );
}

/** How many descriptors this process may have open. */
export function descriptorLimit(): number {
  return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1]);
}
