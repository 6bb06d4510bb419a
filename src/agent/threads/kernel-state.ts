import type { Balancer } from '../../balancer/balancer.js';
import { LiveStruct } from '../../balancer/live-struct.js';
import { BpfMap } from '../../kernel/bpf/map.js';

const MAP_NAMES = [
  'runtime',
  'service_states',
  'service_counts',
  'tcp_by_service',
  'agent_sockets',
  'agent_handoffs',
  'reservations',
  'searches',
  'maglev',
  'route_counts',
  'name_notes',
  'answered_syns',
] as const;

export function mapIdsOf(balancer: Balancer): Map<string, number> {
  return new Map(MAP_NAMES.map((name) => [name, balancer.map(name).id]));
}

/** The balancer's maps that a packet thread uses, through descriptors of its own. */
export class KernelState {
  private readonly maps: ReadonlyMap<string, BpfMap>;

  constructor(mapIds: ReadonlyMap<string, number>) {
    this.maps = new Map([...mapIds].map(([name, id]) => [name, BpfMap.open(id)]));
  }

  map(name: (typeof MAP_NAMES)[number]): BpfMap {
    return this.maps.get(name) as BpfMap;
  }

  get runtime(): LiveStruct {
    return new LiveStruct('runtime', this.map('runtime').mmap(), 0);
  }

  serviceState(slot: number): LiveStruct {
    return new LiveStruct('service_state', this.map('service_states').mmap(), slot);
  }

  close(): void {
    for (const map of this.maps.values()) map.close();
  }
}
