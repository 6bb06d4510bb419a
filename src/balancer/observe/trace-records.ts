// Turns the kernel's trace records into the lines of `trace --json`, which are a public contract.

import { addressText, formatEndpoint } from '../../config/values/address.js';
import { datagramProtocol, type Protocol, type Server, type Service } from '../../config/model.js';
import { routeName } from '../../config/service/routes.js';
import { explainCid } from '../../library/explain.js';
import type { Balancer } from '../balancer.js';
import { enumerator, layouts } from '../layouts.js';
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
  /** An ICMP error has the protocol that it quotes. */
  readonly protocol: Protocol;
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
  /** Only where the agent has read one. Octets that no host name has are written as in `\x0a`. */
  readonly server_name: string | null;
  readonly route: string | null;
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
  private readonly tracedTcp = enumerator('limit', 'TRACED_TCP');
  private readonly namedLayout = layouts().struct('named_record');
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
    const isTcp = record.long_header === this.tracedTcp;
    const cid = record.cid.subarray(0, isTcp ? 0 : record.cid_length);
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
      protocol: isTcp ? 'tcp' : ((service && datagramProtocol(service)) ?? 'quic'),
      header,
      cid: header && cid.toString('hex', 0, cid.length - beyond),
      cid_exact: header !== 'short' || routable !== undefined,
      sid: routable?.sid ?? null,
      server: this.servers.get(record.server)?.name ?? null,
      outcome: this.outcomes[record.outcome] ?? `outcome_${record.outcome}`,
      unroutable: explained?.unroutable ?? null,
      ...this.nameAndRoute(octets, service),
    };
  }

  private nameAndRoute(octets: Buffer, service?: Service): Pick<Decision, 'server_name' | 'route'> {
    if (octets.length < this.namedLayout.size) return { server_name: null, route: null };
    const named = this.namedLayout.decode<{ route: number; name_length: number; name: Buffer }>(octets);
    const name = named.name.toString('latin1', 0, named.name_length);
    const route = service?.routing?.routes[named.route];
    return {
      server_name:
        name.replace(/[^\w.-]/g, (octet) => `\\x${Buffer.from(octet, 'latin1').toString('hex')}`) || null,
      route: route ? routeName(route) : null,
    };
  }
}
