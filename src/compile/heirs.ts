// The table from a server's former ids to its slot (bpf/balancer/flow/servers.h).

import { buildCuckooTable, type CuckooTable } from './cuckoo.js';
import type { SlottedService } from './slots.js';

export function compileHeirs(services: readonly SlottedService[]): CuckooTable {
  return buildCuckooTable(
    'heir',
    services.flatMap(({ slot: service, servers }) =>
      servers.flatMap(({ slot, formerIds }) =>
        formerIds.map((id) => ({
          key: [BigInt(id), BigInt(service), 0n] as const,
          value: { former_id: id, service, server: slot },
        })),
      ),
    ),
  );
}
