// Keeps a measurement on one core.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

const allowed = /Cpus_allowed_list:\s*(\S+)/.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';

/** The first and the last core that this process could use when it started. */
export function twoCpus(): number[] {
  const cpus = allowed.split(/[,-]/).map(Number);
  if (cpus.length < 2) throw new Error('The benchmarks need two cores.');
  return [cpus[0], cpus[cpus.length - 1]];
}

export function pin(pid: number, cpus: number | string): void {
  execFileSync('taskset', ['--all-tasks', '--cpu-list', '--pid', String(cpus), String(pid)]);
}

/** Processes started meanwhile stay on that core too. */
export async function onOneCore<T>(work: () => T | Promise<T>): Promise<T> {
  pin(process.pid, twoCpus()[1]);
  try {
    return await work();
  } finally {
    pin(process.pid, allowed);
  }
}
