// The live flows as the lines of `connections --json`, which are a public contract.

import { addressText, formatEndpoint } from '../../config/values/address.js';
import type { Protocol, Server } from '../../config/model.js';
import type { Balancer } from '../balancer.js';
import { enumerator, layouts } from '../layouts.js';
import { liveFlows, type LiveFlow } from './flows.js';
import { clientFilter } from './trace-filter.js';

export interface Connection {
  /** Null, as is `destination`, for a flow taken over from release 0.1.0 that has been silent since. */
  readonly client: string | null;
  readonly destination: string | null;
  readonly service: string;
  readonly server: string;
  readonly protocol: Protocol;
  /** The port that the server sees behind `nat` and `dnat`. */
  readonly nat_port: number | null;
  readonly idle_ms: number;
  /** It has shown that it is no forged packet. */
  readonly established: boolean;
}

export interface FlowSelection {
  readonly servers: ReadonlySet<Server>;
  /** An address or a prefix. */
  readonly client?: string;
  /** Leaves out the QUIC flows that have been silent for this long. A TCP connection lasts until it is closed. */
  readonly idleMs?: number;
}

/** In no useful order. A flow that begins or ends meanwhile may be left out. */
export function connections(balancer: Balancer, selection: FlowSelection): Iterable<Connection> {
  balancer.requireUpgraded();
  const layout = layouts().struct('flow');
  const [flagsAt, recordAt, natPortAt] = ['flags', 'port_record', 'nat_port'].map((name) =>
    layout.offsetOf(name),
  );
  const [client, destination] = ['client', 'service'].map((name) => {
    const [at, portAt] = [layout.offsetOf(name), layout.offsetOf(`${name}_port`)];
    return (flow: Buffer): string =>
      formatEndpoint({ address: addressText(flow.subarray(at, at + 16)), port: flow.readUInt16BE(portAt) });
  });
  const [anonymous, spare] = [enumerator('flow_flag', 'FLOW_ANONYMOUS'), enumerator('grade', 'GRADE_SPARE')];
  const flows = openFlows(balancer, selection);

  return (function* () {
    for (const { owner, protocol, idleMs, grade, flow } of flows) {
      const isKnown = !(flow[flagsAt] & anonymous);
      yield {
        client: isKnown ? client(flow) : null,
        destination: isKnown ? destination(flow) : null,
        service: owner.slotted.service.name,
        server: owner.server.name,
        protocol,
        nat_port: flow.readUInt32LE(recordAt) === 0 ? null : flow.readUInt16BE(natPortAt),
        idle_ms: idleMs,
        established: grade >= spare,
      };
    }
  })();
}

/** Exact, where `status` samples a large table. */
export function countConnections(balancer: Balancer, selection: FlowSelection): number {
  const flows = openFlows(balancer, selection);
  let count = 0;
  while (!flows.next().done) count++;
  return count;
}

function* openFlows(
  balancer: Balancer,
  { servers, client, idleMs = Infinity }: FlowSelection,
): Generator<LiveFlow> {
  const closed = enumerator('grade', 'GRADE_CLOSED');
  const clientAt = layouts().struct('flow').offsetOf('client');
  const prefix = client === undefined ? undefined : clientFilter(client);
  for (const live of liveFlows(balancer, ({ server }) => servers.has(server))) {
    if (live.grade === closed || (live.protocol === 'quic' && live.idleMs >= idleMs)) continue;
    if (prefix?.client.some((octet, at) => octet !== (live.flow[clientAt + at] & prefix.client_mask[at])))
      continue;
    yield live;
  }
}
