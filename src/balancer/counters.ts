// Reads the data plane's counters, summed over the CPUs.

import { possibleCpus } from '../kernel/bpf-map.js';
import type { Balancer } from './balancer.js';
import { layouts } from './objects.js';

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

/** The slot under which packets of no service are counted. */
export const NO_SERVICE = 0;

/** Returns a reader of the 64-bit counter at an offset in the struct. */
function summed(balancer: Balancer, map: string, slot: number): (offset: number) => number {
  const values = balancer.map(map).lookup(slot) ?? Buffer.alloc(0);
  const stride = values.length / possibleCpus();
  return (offset) => {
    let total = 0;
    for (let at = offset; at < values.length; at += stride) total += Number(values.readBigUInt64LE(at));
    return total;
  };
}

export function serviceCounts(balancer: Balancer, slot: number): ServiceCounts {
  const read = summed(balancer, 'service_counts', slot);
  const named = (type: string, field: string): Record<string, number> => {
    const start = layouts().struct('service_counters').offsetOf(field);
    const names = [...layouts().enum(type)];
    return Object.fromEntries(
      names.map(([name, index]) => [name.replace('EVENT_', '').toLowerCase(), read(start + 8 * index)]),
    );
  };
  return { outcomes: named('outcome', 'outcomes'), events: named('event', 'events') };
}

export function serverCounts(balancer: Balancer, slot: number): ServerCounts {
  const read = summed(balancer, 'server_counts', slot);
  const field = (name: string): number => read(layouts().struct('server_counters').offsetOf(name));
  return {
    packets: field('packets'),
    octets: field('octets'),
    replyPackets: field('reply_packets'),
    replyOctets: field('reply_octets'),
  };
}
