// The live flows as the lines of `connections --json`, which are a public contract.

import { addressBytes, formatEndpoint } from '../../config/values/address.js';
import type { Protocol, Server } from '../../config/model.js';
import type { Balancer } from '../balancer.js';
import { FlowOwners } from '../flow-owners.js';
import { joinedFlows, whyUnknown } from '../join/flows.js';
import { layouts } from '../layouts.js';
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
  /** Leaves out the flows that it takes to have ended. By default each lasts until its own timeout. */
  readonly hasEnded?: (flow: LiveFlow) => boolean;
}

/** In no useful order. A flow that begins or ends meanwhile may be left out. */
export function connections(balancer: Balancer, selection: FlowSelection): Iterable<Connection> {
  balancer.requireUpgraded();
  const [recordAt, natPortAt] = ['port_record', 'nat_port'].map((name) =>
    layouts().struct('flow').offsetOf(name),
  );
  const owners = new FlowOwners(balancer);
  const flows = openFlows(balancer, selection);

  return (function* () {
    for (const { owner, protocol, idleMs, stage, flow } of flows) {
      // Its servers list the same flows.
      if (owner.slotted.service.forward === 'join') continue;
      const destination = owners.destinationOf(flow);
      yield {
        client: destination ? formatEndpoint(owners.clientOf(flow)) : null,
        destination: destination ? formatEndpoint(destination) : null,
        service: owner.slotted.service.name,
        server: owner.server.name,
        protocol,
        nat_port: flow.readUInt32LE(recordAt) === 0 ? null : flow.readUInt16BE(natPortAt),
        idle_ms: idleMs,
        established: stage !== 'opening',
      };
    }
  })();
}

/** The same for the servers of `join` services, which are asked. `unknown` says which of them gave no list, and why. */
export async function joinedConnections(
  balancer: Balancer,
  { servers, client }: FlowSelection,
): Promise<{ connections: Connection[]; unknown: string[] }> {
  const isSelected = clientTest(client);
  const lists = await joinedFlows(balancer, servers);
  return {
    connections: lists.flatMap(({ service, server, flows }) =>
      flows
        .filter((flow) => isSelected(addressBytes(flow.client.address), 0))
        .map((flow) => ({
          client: formatEndpoint(flow.client),
          destination: formatEndpoint(flow.destination),
          service: service.name,
          server: server.name,
          protocol: flow.protocol,
          nat_port: null,
          idle_ms: flow.idleMs,
          established: true,
        })),
    ),
    unknown: lists.flatMap((list) => whyUnknown(list) ?? []),
  };
}

/** Exact, where `status` samples a large table. */
export function countConnections(balancer: Balancer, selection: FlowSelection): number {
  const flows = openFlows(balancer, selection);
  let count = 0;
  while (!flows.next().done) count++;
  return count;
}

function* openFlows(balancer: Balancer, { servers, client, hasEnded }: FlowSelection): Generator<LiveFlow> {
  const clientAt = layouts().struct('flow').offsetOf('client');
  const isSelected = clientTest(client);
  for (const live of liveFlows(balancer, ({ server }) => servers.has(server)))
    if (live.stage !== 'ended' && !hasEnded?.(live) && isSelected(live.flow, clientAt)) yield live;
}

/** Its function takes the 16 octets of an address at `start`. */
function clientTest(client?: string): (octets: Buffer, start: number) => boolean {
  const prefix = client === undefined ? undefined : clientFilter(client);
  return (octets, start) =>
    !prefix || prefix.client.every((octet, at) => octet === (octets[start + at] & prefix.client_mask[at]));
}
