// Sends a TCP client a segment as from its server, by the way that replies take.

import { decodeHop, type Hop } from '../compile/topology.js';
import { familyOf } from '../config/values/address.js';
import { listLinks } from '../kernel/netlink/links.js';
import { ETHERTYPE } from '../kernel/sockets/filtered.js';
import { PacketSocket } from '../kernel/sockets/packet.js';
import type { Balancer } from './balancer.js';
import { FlowOwners } from './flow-owners.js';
import { hopForClient } from './host/reply-routes.js';
import { layouts } from './layouts.js';
import type { LiveFlow } from './observe/flows.js';
import type { Ends } from './packets.js';

const ETHERTYPES = { ...ETHERTYPE, vlan: 0x8100 };

/** A copy of what its flow says. */
export interface OpenConnection extends Ends, Pick<LiveFlow, 'owner' | 'stage' | 'idleMs'> {
  /** The neighbour that the client's last segment came from. */
  readonly sender: Hop;
  /** The sequence number that is due from each end. */
  readonly clientNext: number;
  readonly serverNext: number;
}

/** Those of the flows that are TCP connections and have not ended. */
export function* openConnections(balancer: Balancer, flows: Iterable<LiveFlow>): Generator<OpenConnection> {
  const [layout, owners] = [layouts().struct('flow'), new FlowOwners(balancer)];
  const [lastHopAt, clientNextAt, serverNextAt] = ['last_hop', 'tcp.client_next', 'tcp.server_next'].map(
    (field) => layout.offsetOf(field),
  );
  for (const { owner, protocol, stage, flow, idleMs } of flows) {
    const service = protocol === 'tcp' && stage !== 'ended' && owners.destinationOf(flow);
    if (!service) continue;
    yield {
      owner,
      stage,
      idleMs,
      service,
      client: owners.clientOf(flow),
      sender: decodeHop(Buffer.from(flow.subarray(lastHopAt, lastHopAt + 8))),
      clientNext: flow.readUInt32LE(clientNextAt),
      serverNext: flow.readUInt32LE(serverNextAt),
    };
  }
}

export class ToClients {
  private readonly macs = new Map(listLinks().map(({ index, mac }) => [index, mac]));
  private readonly sockets = new Map<number, PacketSocket>();

  constructor(private readonly balancer: Balancer) {}

  /** At best effort. */
  send({ owner, sender, client }: OpenConnection, packet: Buffer): void {
    const { balancer, sockets } = this;
    const { mac, linkSlot, vlan } = hopForClient(
      balancer,
      owner.slotted.service.replyTo,
      sender,
      client.address,
    );
    const ifindex = balancer.links.find(({ slot }) => slot === linkSlot)?.ifindex ?? 0;
    const ownMac = this.macs.get(ifindex);
    if (!ownMac) return;
    const types = [...(vlan ? [ETHERTYPES.vlan, vlan] : []), ETHERTYPES[familyOf(client.address)]];
    if (!sockets.has(ifindex)) sockets.set(ifindex, new PacketSocket(ifindex));
    sockets
      .get(ifindex)
      ?.send(Buffer.concat([mac, ownMac, Buffer.from(Uint16Array.from(types).buffer).swap16(), packet]));
  }

  close(): void {
    this.sockets.forEach((socket) => socket.close());
  }
}
