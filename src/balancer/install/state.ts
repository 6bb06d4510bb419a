// Carries flows, counters, drains and the Retry mode from one generation to the next.

import type { SlottedService } from '../../compile/slots.js';
import type { TableSizes } from '../../compile/tables.js';
import { translates } from '../../config/model.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfObject } from '../../kernel/bpf/object.js';
import type { Balancer } from '../balancer.js';
import { MIGRATED_TABLES } from './migrate.js';
import { PROBE_ANSWERS, roomForDiscovery } from './room.js';

/** Alike in every state version. */
const ALWAYS_CARRIED = [
  'runtime',
  'service_states',
  'moved_hops',
  'agent_sockets',
  'trace_records',
  'lease_locks',
];
const CARRIED_SINCE_VERSION_2 = [
  'server_states',
  'reservations',
  'agent_queues',
  'kernel_handoffs',
  'agent_handoffs',
  'reply_routes',
];

const MIN_ENTRIES = 128;

type Slotted = readonly { readonly slot: number }[];

function counted(services: readonly SlottedService[]): Record<string, Slotted> {
  const servers = services.flatMap((service) => service.servers);
  const tcp = services.filter(({ service }) => service.protocols.includes('tcp'));
  return {
    service_counts: services,
    server_counts: servers,
    reclaim_counts: servers,
    tcp_by_service: tcp,
    tcp_by_server: tcp.flatMap((service) => service.servers),
  };
}

/** Before `load`: has the object share each of the previous generation's state maps that still fits. */
export function adoptState(
  object: BpfObject,
  next: { services: readonly SlottedService[]; tables: TableSizes; migrates: boolean },
  previous?: Balancer,
): void {
  const provide = (name: string, from: Balancer | undefined, needed: number, size = needed): void => {
    if (from?.has(name) && from.map(name).maxEntries >= needed) object.reuseMap(name, from.map(name));
    else object.setMaxEntries(name, size);
  };
  const sameVersion = previous?.manifest.stateVersion === 1 ? undefined : previous;
  for (const name of previous ? ALWAYS_CARRIED : []) provide(name, previous, 1);
  for (const name of sameVersion ? CARRIED_SINCE_VERSION_2 : []) provide(name, previous, 1);
  for (const [name, size] of Object.entries(next.tables)) {
    provide(
      name,
      next.migrates && MIGRATED_TABLES.some((table) => table === name) ? undefined : sameVersion,
      size,
    );
  }
  const room = roomForDiscovery(next.services);
  for (const [name, needed] of Object.entries(stateNeeds(next.services))) {
    const spare = room[name] ?? 0;
    provide(name, previous, needed + spare, Math.max(MIN_ENTRIES, 2 * needed + spare));
  }
}

/** The entries of each state map that grows with the configuration. */
export function stateNeeds(services: readonly SlottedService[]): Record<string, number> {
  const needs: Record<string, number> = {};
  for (const [name, slotted] of Object.entries(counted(services)))
    needs[name] = 1 + slotted.reduce((highest, { slot }) => Math.max(highest, slot), 0);
  const direct = services.filter(({ service }) => service.health && !translates(service.forward));
  const answers = PROBE_ANSWERS.forEachServer * direct.flatMap(({ servers }) => servers).length;
  return { ...needs, probe_answers: Math.min(PROBE_ANSWERS.most, answers) };
}

/** Before `next` goes live: copies what could not be shared, and clears what a slot's last user left. */
export function inheritState(next: Balancer, previous: Balancer): void {
  if (previous.manifest.stateVersion === 1) {
    // Of version 1's `struct server_state`, only these two fields are still in use.
    for (const { slot } of previous.services.flatMap(({ servers }) => servers)) {
      for (const field of ['drained', 'unhealthy'])
        next.serverState(slot).set(field, previous.serverState(slot).get(field));
    }
  }

  const before = counted(previous.services);
  for (const [name, slotted] of Object.entries(counted(next.services))) {
    const map: BpfMap = next.map(name);
    if (previous.has(name) && map.id !== previous.map(name).id) map.fill(previous.map(name).readAll());

    const known = new Set(before[name].map(({ slot }) => slot));
    const zeros = map.lookup(0)?.fill(0);
    for (const { slot } of slotted.filter((each) => !known.has(each.slot))) {
      if (zeros) map.update(slot, zeros);
      if (name === 'service_counts') next.serviceState(slot).octets().fill(0);
      if (name === 'server_counts') next.serverState(slot).octets().fill(0);
    }
  }
}
