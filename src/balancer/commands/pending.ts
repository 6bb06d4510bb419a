// What a reload would do, found without changing anything.

import { statSync } from 'node:fs';
import { describeChanges } from '../../config/write/changes.js';
import { OperatorError } from '../../errors.js';
import type { Balancer } from '../balancer.js';
import { carryOver } from '../discovery/discover.js';
import { inspectHost } from '../host/inspect.js';
import { modesOf } from '../install/modes.js';
import { unreadyServers } from '../join/readiness.js';
import { endingConnections } from '../observe/ending.js';
import { readNext } from './reload.js';

/** How the balancer's file stands to what runs. `unknown`: it has gone, or was a pipe. */
export type FileState = 'loaded' | 'edited' | 'invalid' | 'unknown';

/** Such a path leads to a descriptor of whichever process opens it. */
export function namesDescriptor(path: string): boolean {
  return /^\/(dev\/fd|dev\/stdin|proc)(\/|$)/.test(path);
}

/** Changes when the file does, for a caller that asks again and again. Undefined if there is no such file. */
export function fileStamp({ manifest: { source } }: Balancer): string | undefined {
  if (source.isCluster || namesDescriptor(source.path)) return undefined;
  try {
    const stats = statSync(source.path);
    return stats.isFile() ? `${stats.ino} ${stats.ctimeMs}` : undefined;
  } catch {
    return undefined;
  }
}

/** Goes by meaning, so a new comment is no edit, and a new key file is one. */
export async function fileStateOf(balancer: Balancer): Promise<FileState> {
  if (fileStamp(balancer) === undefined) return 'unknown';
  try {
    const { config } = await readNext(balancer);
    return describeChanges(balancer.config, config).length > 0 ? 'edited' : 'loaded';
  } catch (error) {
    if (error instanceof OperatorError) return 'invalid';
    throw error;
  }
}

/** Throws what `reload` would, for a bad file or one that does not fit the host. */
export async function rehearseReload(
  previous: Balancer,
  path?: string,
): Promise<{ changes: string[]; warnings: string[] }> {
  const { config, warnings } = await readNext(previous, path);
  const { problems, notes } = await inspectHost({
    config,
    modes: modesOf(previous),
    patienceMs: 0,
    previous,
  });
  if (problems.length > 0) throw problems[0];
  const next = carryOver(config, previous.config);
  // Tables of an earlier version cannot be read in place.
  const ending = previous.isUpgraded ? await endingConnections(previous, next) : [];
  const unready = await unreadyServers(previous.config, next);
  return {
    changes: describeChanges(previous.config, config),
    warnings: [...warnings, ...notes, ...unready, ...ending],
  };
}
