// `reload`: a new configuration on the same interfaces.

import { statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { loadConfig, type Config, type LoadedConfig } from '../../config/index.js';
import { UsageError } from '../../errors.js';
import { withLock } from '../../kernel/lock.js';
import type { Balancer } from '../balancer.js';
import { balancerOn, balancerWithId } from '../find.js';
import { install, type Installation, type Installed } from '../install/install.js';
import { modesOf } from '../install/modes.js';
import { conclude, inquire } from '../install/waits.js';
import type { ConfigSource } from '../manifest.js';

const AGENT_PATIENCE_MS = 10_000;
const POLL_MS = 10;

export function sourceOf({ path }: LoadedConfig): ConfigSource {
  return { path, workingDirectory: process.cwd() };
}

export interface Reloaded extends Pick<Installed, 'effect' | 'warnings'> {
  readonly before: Config;
  readonly after: Config;
}

/**
 * Takes the lock only once it has read the file and heard from the network. With no `path`, reads the file that the
 * balancer came from. Closes `seen`, which need not be the latest generation.
 */
export async function reload(
  seen: Balancer,
  path?: string,
  forewarn?: Installation['forewarn'],
): Promise<Reloaded> {
  try {
    const first = await readNext(seen, path);
    const inquiry = await inquire(first.config, seen, !seen.agentRuns);
    const installed = await withLock(async () => {
      const previous = balancerWithId(seen.manifest.id);
      try {
        // Another reload has come between, and an older text of the file must not undo it.
        const isOvertaken = previous.manifest.generation !== seen.manifest.generation;
        const loaded = isOvertaken && isOrdinaryFile(first.path) ? await readNext(previous, path) : first;
        return { before: previous.config, ...(await replace(previous, loaded, { inquiry, forewarn })) };
      } finally {
        previous.close();
      }
    });
    const { balancer, effect, warnings, before } = installed;
    warnings.push(...(await conclude(installed).finally(() => balancer.close())));
    return { effect, warnings, before, after: balancer.config };
  } finally {
    seen.close();
  }
}

async function replace(
  previous: Balancer,
  loaded: LoadedConfig,
  options: Pick<Installation, 'inquiry' | 'forewarn'>,
): Promise<Installed> {
  const unattended = !previous.agentRuns;
  const installed = await install({
    ...options,
    config: loaded.config,
    source: sourceOf(loaded),
    modes: modesOf(previous),
    previous,
    unattended,
  });
  const warnings = [...loaded.warnings, ...installed.warnings];
  if (!unattended && loaded.config.metrics !== previous.config.metrics)
    warnings.push('the agent reads "metrics" when it starts; run attach again, or restart its unit');
  return { ...installed, warnings };
}

/** A pipe can be read only once. */
function isOrdinaryFile(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isFile() ?? false;
}

/** Not holding the lock. New token keys and services are live only once the agent has them too. */
export async function awaitAgent(name: string): Promise<void> {
  const balancer = balancerOn(name);
  const deadline = performance.now() + AGENT_PATIENCE_MS;
  const isBehind = (): boolean => balancer.runtime.get('agent_generation') < balancer.manifest.generation;
  while (balancer.agentRuns && isBehind() && performance.now() < deadline) await sleep(POLL_MS);
  balancer.close();
}

/** With no `path`, reads the balancer's own file, from the working directory that it was first read in. */
export async function readNext({ manifest: { source } }: Balancer, path?: string): Promise<LoadedConfig> {
  if (source.isCluster)
    throw new UsageError(
      'this balancer has its services from Kubernetes, and reads no file',
      'Edit them with kubectl.',
    );
  if (path === undefined) enterIfPossible(source.workingDirectory);
  return loadConfig(path ?? source.path);
}

function enterIfPossible(folder: string): void {
  try {
    process.chdir(folder);
  } catch {
    // Only nginx-quic-lb's relative paths need it, and their own error will say so.
  }
}
