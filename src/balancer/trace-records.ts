// Turns the kernel's trace records into the lines of `trace --json`, which are a public contract.

import { addressText, formatEndpoint } from '../config/address.js';
import type { Server, Service } from '../config/model.js';
import { explainCid } from '../library/explain.js';
import type { Balancer } from './balancer.js';
import { layouts } from './objects.js';
import { outcomeNames } from './trace-filter.js';

export interface Decision {
  /** When the record was read, which is a moment after the packet. */
  readonly time: string;
  readonly client: string;
  readonly destination: string;
  /** The packet was on its way from `destination` to `client`. */
  readonly reply: boolean;
  /** Null, as is `server`, for one that a reload has just removed. */
  readonly service: string | null;
  readonly header: 'long' | 'short' | null;
  readonly cid: string | null;
  /** False where nothing tells a short header's CID from the octets after it. */
  readonly cid_exact: boolean;
  /** Only a server ID that some server has. */
  readonly sid: string | null;
  readonly server: string | null;
  readonly outcome: string;
  /** Why the CID names no server. */
  readonly unroutable: string | null;
}

interface TraceRecord {
  tuple: { source_port: number; destination_port: number };
  cid: Buffer;
  service: number;
  server: number;
  cid_length: number;
  long_header: number;
  outcome: number;
  is_reply: number;
}

/** Knows one generation's services and servers. */
export class TraceDecoder {
  private readonly layout = layouts().struct('trace_record');
  private readonly outcomes = outcomeNames();
  private readonly services: ReadonlyMap<number, Service>;
  private readonly servers: ReadonlyMap<number, Server>;

  constructor({ services }: Balancer) {
    this.services = new Map(services.map(({ slot, service }) => [slot, service]));
    this.servers = new Map(
      services.flatMap(({ servers }) => servers.map(({ slot, server }) => [slot, server])),
    );
  }

  decode(octets: Buffer): Decision {
    const record = this.layout.decode<TraceRecord>(octets);
    const endpoint = (end: 'source' | 'destination'): string => {
      const at = this.layout.offsetOf(`tuple.${end}`);
      return formatEndpoint({
        address: addressText(octets.subarray(at, at + 16)),
        port: record.tuple[`${end}_port`],
      });
    };
    const service = this.services.get(record.service);
    const cid = record.cid.subarray(0, record.cid_length);
    const explained = service && cid.length > 0 ? explainCid(service, cid) : undefined;
    const routable = explained?.server ? explained : undefined;
    const header = cid.length === 0 ? null : record.long_header ? 'long' : 'short';
    const beyond = header === 'short' ? (routable?.extra?.length ?? 0) / 2 : 0;
    return {
      time: new Date().toISOString(),
      client: endpoint('source'),
      destination: endpoint('destination'),
      reply: record.is_reply !== 0,
      service: service?.name ?? null,
      header,
      cid: header && cid.toString('hex', 0, cid.length - beyond),
      cid_exact: header !== 'short' || routable !== undefined,
      sid: routable?.sid ?? null,
      server: this.servers.get(record.server)?.name ?? null,
      outcome: this.outcomes[record.outcome] ?? `outcome_${record.outcome}`,
      unroutable: explained?.unroutable?.replace('-', '_') ?? null,
    };
  }
}
