// Carries flows, counters, drains and the Retry mode from one generation to the next.

import type { PlacedService } from '../compile/slots.js';
import type { BpfObject } from '../kernel/bpf-object.js';
import type { Balancer } from './balancer.js';

const ALWAYS_CARRIED = [
  'runtime',
  'service_states',
  'server_states',
  'moved_hops',
  'agent_sockets',
  'trace_records',
  'lease_locks',
];

/** A table takes no memory until one of its features is first used. */
const TABLES: Record<string, readonly string[] | undefined> = {
  flows: undefined,
  learned_cids: ['learn'],
  translations: ['nat', 'dnat'],
  admissions: ['retry'],
};

const MIN_COUNTERS = 64;

type Slotted = readonly { readonly slot: number }[];

function counted(services: readonly PlacedService[]): Record<string, Slotted> {
  return { service_counts: services, server_counts: services.flatMap(({ servers }) => servers) };
}

/** Before `load`: has the object share each of the previous generation's state maps that is large enough. */
export function adoptState(
  object: BpfObject,
  next: { services: readonly PlacedService[]; features: ReadonlySet<string>; tableSize: number },
  previous?: Balancer,
): void {
  const provide = (name: string, needed: number, size = needed): void => {
    if (previous && previous.map(name).maxEntries >= needed) object.reuseMap(name, previous.map(name));
    else object.setMaxEntries(name, size);
  };
  for (const name of previous ? ALWAYS_CARRIED : []) provide(name, 1);
  for (const [name, users] of Object.entries(TABLES)) {
    provide(name, !users || users.some((feature) => next.features.has(feature)) ? next.tableSize : 1);
  }
  for (const [name, slotted] of Object.entries(counted(next.services))) {
    const needed = 1 + slotted.reduce((highest, { slot }) => Math.max(highest, slot), 0);
    provide(name, needed, Math.max(MIN_COUNTERS, 2 * needed));
  }
}

/** After `load`: copies counters that outgrew their map, and clears what a slot's last tenant left. */
export function inheritState(next: Balancer, previous: Balancer): void {
  const before = counted(previous.services);
  for (const [name, slotted] of Object.entries(counted(next.services))) {
    const map = next.map(name);
    const moved = map.id !== previous.map(name).id;
    if (moved) map.fill(previous.map(name).readAll());

    const known = new Set(before[name].map(({ slot }) => slot));
    const zeros = map.lookup(0)?.fill(0);
    for (const { slot } of slotted.filter((each) => !known.has(each.slot))) {
      if (zeros) map.update(slot, zeros);
      (name === 'service_counts' ? next.serviceState(slot) : next.serverState(slot)).octets().fill(0);
    }
  }
}
