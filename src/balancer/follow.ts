// Brings a running balancer up to date with the host's routes, neighbours, addresses and links.

import { compileServers } from '../compile/servers.js';
import type { Path } from '../compile/topology.js';
import type { Balancer } from './balancer.js';
import { install, modesOf, surveyWarnings } from './install.js';
import type { NextHop } from './next-hops.js';
import { featureBit, layouts } from './objects.js';
import { digestOf } from './plan.js';
import { survey } from './survey.js';

export interface Followed {
  readonly reloaded: boolean;
  /** How many servers got a new next hop, source address or MTU in place. */
  readonly serversChanged: number;
  readonly nextHops: readonly NextHop[];
  readonly warnings: readonly string[];
}

/** Holding the lock. */
export async function followHost(previous: Balancer): Promise<Followed> {
  const { config, manifest } = previous;
  const modes = modesOf(previous);
  const found = await survey({ config, modes, patienceMs: 0, previous });
  const result = {
    reloaded: false,
    serversChanged: 0,
    nextHops: found.nextHops,
    warnings: surveyWarnings(found),
  };
  if (modes.size === 0) return result;
  if (digestOf(found.topology) === manifest.hostDigest && !previous.isTorn) {
    return { ...result, serversChanged: patchServers(previous, found.topology.paths) };
  }
  (await install({ config, source: manifest.source, modes, previous, following: true })).balancer.close();
  return { ...result, reloaded: true };
}

/** Word by word and in order: a hop is one word, and the MTU, which says that there is one, follows it. */
function patchServers(balancer: Balancer, paths: ReadonlyMap<string, Path>): number {
  const layout = layouts().struct('server');
  const memory = balancer.map('servers').mmap();
  const words = new BigUint64Array(memory.buffer, memory.byteOffset, memory.length / 8);
  let changed = 0;
  for (const [slot, value] of compileServers(balancer.services, paths, featureBit).entries) {
    const record = layout.encode(value);
    const start = slot * layout.size;
    if (record.equals(memory.subarray(start, start + layout.size))) continue;
    for (let at = 0; at < layout.size; at += 8) words[(start + at) / 8] = record.readBigUInt64LE(at);
    changed++;
  }
  return changed;
}
