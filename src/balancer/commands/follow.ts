// Brings a running balancer up to date with the host's routes, neighbours, addresses and links.

import { compileServers } from '../../compile/servers.js';
import type { Path } from '../../compile/topology.js';
import type { Balancer } from '../balancer.js';
import { retireSpareBank } from '../install/fill-bank.js';
import { applyHostSettings } from '../install/host-settings.js';
import { isRelayInPlace } from '../install/relay-order.js';
import { install, type Installation } from '../install/install.js';
import { modesOf } from '../install/modes.js';
import { reportWarnings } from '../install/preflight.js';
import type { NextHop } from '../host/next-hops.js';
import type { Routes } from '../host/paths.js';
import { featureBit, layouts } from '../layouts.js';
import { digestOf } from '../install/plan.js';
import { inspectHost } from '../host/inspect.js';
import { refreshReplyRoutes } from '../host/reply-routes.js';
import { carryRetryModes } from '../retry-mode.js';

export interface Followed {
  readonly reloaded: boolean;
  /** How many servers got a new next hop, source address or MTU in place. */
  readonly serversChanged: number;
  readonly nextHops: readonly NextHop[];
  readonly warnings: readonly string[];
}

/** Holding the lock. `complete` also does what a command that was killed after its swap has left undone. */
export async function followHost(
  previous: Balancer,
  { complete, routes, forewarn }: { complete: boolean; routes?: Routes } & Pick<Installation, 'forewarn'>,
): Promise<Followed> {
  const { config, manifest } = previous;
  const modes = modesOf(previous);
  const found = await inspectHost({ config, modes, patienceMs: 0, previous, routes });
  const replyRoutes = await refreshReplyRoutes(previous, 0);
  const result = {
    reloaded: false,
    serversChanged: 0,
    nextHops: [...found.nextHops, ...replyRoutes.nextHops],
    warnings: [...reportWarnings(found), ...replyRoutes.warnings],
  };
  if (modes.size === 0) return result;
  if (digestOf(found.topology) === manifest.hostDigest && !previous.hasMixedGenerations) {
    const { links } = found.topology;
    const isRelayDisplaced = manifest.relays && !links.every(({ ifindex }) => isRelayInPlace(ifindex));
    if (complete || isRelayDisplaced) applyHostSettings(links, previous);
    if (complete) {
      carryRetryModes(previous, previous);
      retireSpareBank(previous);
    }
    return { ...result, serversChanged: patchServers(previous, found.topology.paths) };
  }
  (
    await install({ config, source: manifest.source, modes, previous, following: true, forewarn })
  ).balancer.close();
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
    const start = balancer.bank.indexOf(slot) * layout.size;
    if (record.equals(memory.subarray(start, start + layout.size))) continue;
    for (let at = 0; at < layout.size; at += 8) words[(start + at) / 8] = record.readBigUInt64LE(at);
    changed++;
  }
  return changed;
}
