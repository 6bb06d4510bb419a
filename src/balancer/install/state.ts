// Gives a new generation its maps, and the state of the one before, as maps.ts describes each map.

import type { BpfObject } from '../../kernel/bpf/object.js';
import type { Balancer } from '../balancer.js';
import { copyServerStates } from '../migrate/server-states.js';
import type { Build } from './build.js';
import { MAPS, type MapDescription } from './maps.js';

function hasLayout({ sharedSince = Infinity }: MapDescription, previous: Balancer): boolean {
  return previous.manifest.stateVersion >= sharedSince;
}

/**
 * Whether flows must be imported into new tables. They refer to each other, so if one is made anew, all are.
 * A table of one entry is not in use, and has nothing to bring.
 */
export function needsMigration(build: Build, previous: Balancer): boolean {
  return Object.entries(MAPS).some(([name, map]) => {
    if (!map.imported) return false;
    if (!hasLayout(map, previous)) return true;
    const [before, after] = [previous.map(name).maxEntries, map.size?.(build).needed ?? 1];
    return before !== after && Math.min(before, after) > 1;
  });
}

/** Before `load`: has the object share each map of `previous` that it can, and sizes the others. */
export function provideMaps(object: BpfObject, build: Build, previous?: Balancer): void {
  const migrates = previous && needsMigration(build, previous);
  const growing = build.config.services.filter(({ lookups }) => lookups || build.manifest.source.isCluster);
  for (const name of object.mapNames()) {
    const map = MAPS[name];
    if (!map) throw new Error(`src/balancer/install/maps.ts does not describe the map ${name}.`);
    const size = map.size?.(build);
    const room = growing.length > 0 ? (map.roomToGrow?.(growing) ?? 0) : 0;
    const isShared =
      previous &&
      hasLayout(map, previous) &&
      !(map.imported && migrates) &&
      (map.sharedIf?.(build, previous) ?? true) &&
      previous.map(name).maxEntries >= (size?.needed ?? 0) + room;
    if (isShared) object.reuseMap(name, previous.map(name));
    else if (size) object.setMaxEntries(name, size.roomy + room);
  }
}

export function fitsMaps(running: Balancer, build: Build): boolean {
  return Object.entries(MAPS).every(
    ([name, { size }]) => !size || size(build).needed <= running.map(name).maxEntries,
  );
}

/** Before `next` goes live: copies what could not be shared, and clears what a slot's last tenant left. */
export function inheritState(next: Balancer, previous: Balancer): void {
  if (!hasLayout(MAPS.server_states, previous)) copyServerStates(next, previous);

  for (const [name, description] of Object.entries(MAPS)) {
    const { slots } = description;
    if (!slots) continue;
    const map = next.map(name);
    if (hasLayout(description, previous) && map.id !== previous.map(name).id)
      map.fill(previous.map(name).readAll());

    const known = new Set(slots(previous.services).map(({ slot }) => slot));
    const zeros = (map.lookup(0) as Buffer).fill(0);
    for (const { slot } of slots(next.services)) if (!known.has(slot)) map.update(slot, zeros);
  }
  inheritFromFormerIds(next, previous);
}

/** A server that has come from other services is drained if it was in any, and a new slot starts with what they knew. */
function inheritFromFormerIds(next: Balancer, previous: Balancer): void {
  const before = new Map(previous.services.flatMap(({ servers }) => servers.map((each) => [each.id, each])));
  const taken = new Set([...before.values()].map(({ slot }) => slot));
  for (const { slot, formerIds } of next.services.flatMap(({ servers }) => servers)) {
    const donors = formerIds.flatMap((id) => before.get(id) ?? []).map((each) => next.serverState(each.slot));
    if (donors.length === 0) continue;
    if (!taken.has(slot)) donors[0].octets().copy(next.serverState(slot).octets());
    if (donors.some((donor) => donor.get('drained'))) next.serverState(slot).set('drained', true);
  }
}
