// Asks silent TCP clients whether their connections are still open, when a server is waiting to leave. The balancer may
// have missed an end while it was cut off, and under direct return it never sees a server's FIN or reset.
//
// A client answers a keep-alive with an ACK, or with a reset if it has no such connection (RFC 9293, 3.8.4). Either
// comes back through the program, which follows it like any other segment.

import { decodeHop } from '../compile/topology.js';
import type { Server } from '../config/model.js';
import { familyOf, formatEndpoint } from '../config/values/address.js';
import { listLinks } from '../kernel/netlink/links.js';
import { ETH_P_IP, ETH_P_IPV6 } from '../kernel/sockets/filtered.js';
import { PacketSocket } from '../kernel/sockets/packet.js';
import type { Balancer } from './balancer.js';
import { FlowOwners } from './flow-owners.js';
import { hopForClient } from './host/reply-routes.js';
import { layouts } from './layouts.js';
import { liveFlows } from './observe/flows.js';
import { keepAlive } from './packets.js';

const ETHERTYPES = { 4: ETH_P_IP, 6: ETH_P_IPV6, vlan: 0x8100 };

/**
 * A client in TIME_WAIT answers too, and Linux then starts its minute again. So after a few keep-alives, a half-closed
 * connection is left in peace for this long each time.
 */
export const TIME_WAIT_MS = 65_000;
const EAGER_KEEP_ALIVES = 3;

export class KeepAlives {
  /** How often each half-closed connection has been asked. */
  private readonly asked = new Map<string, number>();

  /** To each client of these servers that has been silent for `silentMs`. */
  send(balancer: Balancer, servers: ReadonlySet<Server>, silentMs: number): void {
    const [layout, owners] = [layouts().struct('flow'), new FlowOwners(balancer)];
    const [lastHopAt, clientNextAt, serverNextAt] = ['last_hop', 'tcp.client_next', 'tcp.server_next'].map(
      (field) => layout.offsetOf(field),
    );
    const macs = new Map(listLinks().map(({ index, mac }) => [index, mac]));
    const sockets = new Map<number, PacketSocket>();

    try {
      const isSilent = ({ server }: { server: Server }, idleMs: number): boolean =>
        idleMs >= silentMs && servers.has(server);
      for (const { owner, protocol, stage, flow, idleMs } of liveFlows(balancer, isSilent)) {
        const service = owners.destinationOf(flow);
        if (protocol !== 'tcp' || stage === 'ended' || !service) continue;
        const client = owners.clientOf(flow);
        const sender = decodeHop(flow.subarray(lastHopAt));
        const { mac, linkSlot, vlan } = hopForClient(
          balancer,
          owner.slotted.service.replyTo,
          sender,
          client.address,
        );
        const ifindex = balancer.links.find(({ slot }) => slot === linkSlot)?.ifindex ?? 0;
        const ownMac = macs.get(ifindex);
        if (!ownMac) continue;

        if (stage === 'half-closed' && !this.isDue(formatEndpoint(client) + formatEndpoint(service), idleMs))
          continue;
        const types = [...(vlan ? [ETHERTYPES.vlan, vlan] : []), ETHERTYPES[familyOf(service.address)]];
        const packet = keepAlive(
          { client, service },
          flow.readUInt32LE(serverNextAt),
          flow.readUInt32LE(clientNextAt),
        );
        if (!sockets.has(ifindex)) sockets.set(ifindex, new PacketSocket(ifindex));
        sockets
          .get(ifindex)
          ?.send(Buffer.concat([mac, ownMac, Buffer.from(Uint16Array.from(types).buffer).swap16(), packet]));
      }
    } finally {
      sockets.forEach((socket) => socket.close());
    }
  }

  private isDue(connection: string, idleMs: number): boolean {
    const times = this.asked.get(connection) ?? 0;
    this.asked.set(connection, times + 1);
    return times < EAGER_KEEP_ALIVES || idleMs >= TIME_WAIT_MS;
  }
}
