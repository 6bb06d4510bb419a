// `reload`: a new configuration on the same interfaces.

import { setTimeout as sleep } from 'node:timers/promises';
import { loadConfig, type LoadedConfig } from '../../config/index.js';
import type { Balancer } from '../balancer.js';
import { balancerOn } from '../find.js';
import { install, type Installation, type Installed } from '../install/install.js';
import { modesOf } from '../install/modes.js';
import type { ConfigSource } from '../manifest.js';

const AGENT_PATIENCE_MS = 10_000;
const POLL_MS = 10;

export function sourceOf({ path }: LoadedConfig): ConfigSource {
  return { path, workingDirectory: process.cwd() };
}

/** Holding the lock. With no `path`, reads the file that the balancer came from. */
export async function reload(
  previous: Balancer,
  path?: string,
  forewarn?: Installation['forewarn'],
): Promise<Omit<Installed, 'balancer'>> {
  const unattended = !previous.agentRuns;
  const loaded = await readNext(previous, path);
  const movesMetrics = !unattended && loaded.config.metrics !== previous.config.metrics;
  const { balancer, effect, warnings } = await install({
    config: loaded.config,
    source: sourceOf(loaded),
    modes: modesOf(previous),
    previous,
    unattended,
    forewarn,
  });
  balancer.close();
  if (movesMetrics)
    warnings.push('the agent reads "metrics" when it starts; run attach again, or restart its unit');
  return { effect, warnings: [...loaded.warnings, ...warnings] };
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
export function readNext({ manifest: { source } }: Balancer, path?: string): Promise<LoadedConfig> {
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
