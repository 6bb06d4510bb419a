// Each service's record.

import {
  isDirectReturn,
  REPLY_TO,
  routesTcp,
  searchBudget,
  type Retry,
  type Service,
} from '../config/model.js';
import { dnsProbeOf } from '../config/service/checks.js';
import { datagramHeader, streamHeader } from '../config/service/proxy.js';
import { MARK_OFFSETS } from '../quic/token/layout.js';
import type { AccessTrees } from './access.js';
import type { CidTables } from './cid/tables.js';
import { contentsOf, type MapContents } from './contents.js';
import type { JoinTables } from './join.js';
import { poolOffsets, poolsOf, TRANSPORT_OF } from './pools.js';
import { commonMss } from './servers.js';
import type { SlottedService } from './slots.js';
import type { Topology } from './topology.js';

/** Timeouts have 32 bits in the kernel. */
export function ticksOf(ms: number, ticksPerSecond: number): number {
  return Math.min(2 ** 31, Math.ceil((ms * ticksPerSecond) / 1000));
}

/** As in bpf/balancer/layouts/common.h. */
const DEBT_FRACTION_BITS = 20;

function connectionDebt(perSecond: number, ticksPerSecond: number): bigint {
  return BigInt(Math.floor((ticksPerSecond * 2 ** DEBT_FRACTION_BITS) / perSecond));
}

// Keep-alives come after two hours by default, and a NAT must wait a little longer (RFC 5382, section 5).
const TCP_IDLE_MS = 124 * 60_000;

/** The kernel has one timeout for all TCP connections. */
export function tcpIdleMs(services: readonly SlottedService[]): number {
  const carrying = services.filter(({ service }) => service.protocols.includes('tcp'));
  return Math.max(TCP_IDLE_MS, ...carrying.map(({ service }) => service.idleTimeoutMs));
}

/** Whether a packet whose CID is in the clear can be forwarded without its flow. */
export function isStateless({ protocols, forward, cidConfigs }: Service): boolean {
  return protocols.includes('quic') && isDirectReturn(forward) && cidConfigs.some(({ key }) => !key);
}

function hasCookies(service: Service): boolean {
  return routesTcp(service) || service.retry?.guardsTcp === true;
}

/** Whether the numbers in a TCP connection of the service may differ between its client and its server. */
export function splices(service: Service): boolean {
  return hasCookies(service) || streamHeader(service) !== undefined;
}

/** As in `enum proxy_format`. */
const PROXY_FORMATS = [undefined, 'nginx-quic-lb', 'v1', 'v2'];

export function compileServices(
  services: readonly SlottedService[],
  cids: CidTables,
  access: AccessTrees,
  join: JoinTables,
  { ticksPerSecond, paths }: Topology,
): MapContents {
  const offsets = poolOffsets(services);
  const entries = services.map(({ service, slot, cidSalt }, index): [number, object] => [
    slot,
    {
      idle_ticks: ticksOf(service.idleTimeoutMs, ticksPerSecond),
      search_budget: services[index].servers.length > 1 ? searchBudget(service) : 0,
      cid_salt: cidSalt,
      takes_quic: service.protocols.includes('quic'),
      takes_udp: service.protocols.includes('udp'),
      is_dns: dnsProbeOf(service) !== undefined,
      takes_tcp: service.protocols.includes('tcp'),
      datagram_header: PROXY_FORMATS.indexOf(datagramHeader(service)),
      stream_header: PROXY_FORMATS.indexOf(streamHeader(service)),
      learns_cids: service.learnCids !== undefined && service.forward !== 'join',
      stated_cid_length: service.learnCids?.isStated ? service.learnCids.cidLength : 0,
      ...ungroupedTables(services[index], offsets[index]),
      reply_to: REPLY_TO.indexOf(service.replyTo),
      mss: hasCookies(service) ? [commonMss(service, paths, 4), commonMss(service, paths, 6)] : undefined,
      routes_tcp: routesTcp(service),
      has_routes: service.routing !== undefined,
      drops_without_agent: service.routing?.withoutAgent === 'drop',
      connection_debt: service.limit && connectionDebt(service.limit.newPerSource, ticksPerSecond),
      access_roots: access.roots[index],
      ...cids.selectors[index],
      join: join.services[index],
      retry: service.retry && retryPolicy(service.retry, service),
    },
  ]);
  return contentsOf('service', new Map(entries));
}

function ungroupedTables(slotted: SlottedService, offset: number): object {
  const pools = poolsOf(slotted).filter(({ group }) => group === undefined);
  const firsts = [offset, offset];
  for (const { protocol, first } of pools) firsts[TRANSPORT_OF[protocol]] += first;
  return { maglev_first: firsts, maglev_size: pools[0].size };
}

function retryPolicy(
  { token, swapsTokens = false, withoutAgent, otherVersions, guardsTcp }: Retry,
  { routing }: Service,
): object {
  return {
    enabled: true,
    always_validates: token.format === 'no-shared-state',
    swaps_tokens: swapsTokens,
    guards_tcp: guardsTcp === true,
    // quiche does, and nginx never does. With routes a Retry's SCID names no server.
    servers_adopt_cids: token.format !== 'nginx' && routing === undefined,
    mark_offset: MARK_OFFSETS[token.format],
    drops_without_agent: withoutAgent === 'drop',
    versions_are_allowed: otherVersions.policy === 'allow',
    version_count: otherVersions.versions.length,
    versions: otherVersions.versions,
  };
}
