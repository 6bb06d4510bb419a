// Each service's record.

import type { Retry, Service } from '../config/model.js';
import type { CidTables } from './cid/tables.js';
import { contentsOf, type MapContents } from './contents.js';
import { poolOffsets } from './pools.js';
import type { PlacedService } from './slots.js';

// Renewing a lease writes memory that cores share, so a busy flow does it this seldom.
const RENEWAL_MS = 1000;

export function renewalMs({ idleTimeoutMs }: Service): number {
  return Math.min(RENEWAL_MS, idleTimeoutMs / 8);
}

export function compileServices(
  services: readonly PlacedService[],
  cids: CidTables,
  ticksPerSecond: number,
): MapContents {
  const ticks = (ms: number): number => Math.ceil((ms * ticksPerSecond) / 1000);
  const offsets = poolOffsets(services);
  const entries = services.map(({ service, slot }, index): [number, object] => [
    slot,
    {
      idle_ticks: ticks(service.idleTimeoutMs),
      fresh_ticks: ticks(service.idleTimeoutMs - renewalMs(service)),
      proxy_protocol: service.proxyProtocol,
      learned_cid_length: service.learnCids?.cidLength,
      maglev_first: offsets[index],
      maglev_size: offsets[index + 1] - offsets[index],
      ...cids.selectors[index],
      retry: service.retry && retryPolicy(service.retry),
    },
  ]);
  return contentsOf('service', new Map(entries));
}

function retryPolicy({ token, withoutAgent, otherVersions }: Retry): object {
  return {
    enabled: true,
    always_validates: token.format === 'no-shared-state',
    drops_without_agent: withoutAgent === 'drop',
    versions_are_allowed: otherVersions.policy === 'allow',
    version_count: otherVersions.versions.length,
    versions: otherVersions.versions,
  };
}
