// Reads the data plane's counters, summed over the CPUs.

import type { Protocol } from '../../config/model.js';
import { possibleCpus } from '../../kernel/bpf/map.js';
import type { Balancer } from '../balancer.js';
import { layouts } from '../layouts.js';

export interface ServiceCounts {
  /** By the names of `enum outcome` in lower case, such as `forward_cid`. Each packet has exactly one. */
  readonly outcomes: Record<string, number>;
  /** By the names of `enum event` in lower case, without the prefix. */
  readonly events: Record<string, number>;
}

export interface ServerCounts {
  readonly packets: number;
  readonly octets: number;
  readonly replyPackets: number;
  readonly replyOctets: number;
}

/** Established flows that lost their entry or NAT port to a newcomer. Each is in one band, by how long it had been idle. */
export interface Reclaimed {
  readonly under_10s: number;
  readonly under_30s: number;
  readonly under_60s: number;
  readonly under_120s: number;
  readonly longer: number;
  /** The idle times of them all. */
  readonly idle_ms: number;
}

/** The bands of `Reclaimed`, each with its upper bound in seconds. */
export const RECLAIM_BANDS = [
  ['under_10s', 10],
  ['under_30s', 30],
  ['under_60s', 60],
  ['under_120s', 120],
  ['longer', Infinity],
] as const;

/** The slot under which packets of no service are counted. */
export const NO_SERVICE = 0;

/** Returns a reader of the 64-bit counter at an offset in the struct. */
export function summed(balancer: Balancer, map: string, slot: number): (offset: number) => number {
  const values = balancer.map(map).lookup(slot) ?? Buffer.alloc(0);
  const stride = values.length / possibleCpus();
  return (offset) => {
    let total = 0;
    for (let at = offset; at < values.length; at += stride) total += Number(values.readBigUInt64LE(at));
    return total;
  };
}

export function serviceCounts(balancer: Balancer, slot: number, protocol: Protocol = 'quic'): ServiceCounts {
  const read = summed(balancer, protocol === 'tcp' ? 'tcp_by_service' : 'service_counts', slot);
  const named = (type: string, field: string): Record<string, number> => {
    const start = layouts().struct('service_counters').offsetOf(field);
    const names = [...layouts().enum(type)];
    return Object.fromEntries(
      names.map(([name, index]) => [name.replace('EVENT_', '').toLowerCase(), read(start + 8 * index)]),
    );
  };
  return { outcomes: named('outcome', 'outcomes'), events: named('event', 'events') };
}

export function serverCounts(balancer: Balancer, slot: number, protocol: Protocol = 'quic'): ServerCounts {
  const read = summed(balancer, protocol === 'tcp' ? 'tcp_by_server' : 'server_counts', slot);
  const field = (name: string): number => read(layouts().struct('server_counters').offsetOf(name));
  return {
    packets: field('packets'),
    octets: field('octets'),
    replyPackets: field('reply_packets'),
    replyOctets: field('reply_octets'),
  };
}

export function reclaimCounts(balancer: Balancer, slot: number): Reclaimed {
  const read = summed(balancer, 'reclaim_counts', slot);
  const field = (name: keyof Reclaimed): number => read(layouts().struct('reclaim_counters').offsetOf(name));
  return {
    under_10s: field('under_10s'),
    under_30s: field('under_30s'),
    under_60s: field('under_60s'),
    under_120s: field('under_120s'),
    longer: field('longer'),
    idle_ms: field('idle_ms'),
  };
}

export function totalReclaimed(reclaimed: Reclaimed): number {
  return RECLAIM_BANDS.reduce((sum, [band]) => sum + reclaimed[band], 0);
}
