// What the searches (bpf/balancer/search/) know of each service and server. It outlasts the agent.

import type { Balancer } from './balancer.js';
import { enumerator } from './layouts.js';
import { LiveStruct } from './live-struct.js';

/** Whether a server answers an unknown CID with a stateless reset: the names of `enum resets`. */
export type Resets = 'unknown' | 'never' | 'seen';

/** A `struct searched_service`. */
export function searchedService(balancer: Balancer, slot: number): LiveStruct {
  return new LiveStruct('searched_service', balancer.map('search_services').mmap(), slot);
}

/** A `struct searched_server`. */
export function searchedServer(balancer: Balancer, slot: number): LiveStruct {
  return new LiveStruct('searched_server', balancer.map('search_servers').mmap(), slot);
}

export function resetsCode(resets: Resets): number {
  return enumerator('resets', `RESETS_${resets.toUpperCase()}`);
}
