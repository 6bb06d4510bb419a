// Asks silent TCP clients whether their connections are still open, when a server is waiting to leave. The balancer may
// have missed an end while it was cut off, and under direct return it never sees a server's FIN or reset.
//
// A client answers a keep-alive with an ACK, or with a reset if it has no such connection (RFC 9293, 3.8.4). Either
// comes back through the program, which follows it like any other segment.

import type { Server } from '../config/model.js';
import { formatEndpoint } from '../config/values/address.js';
import type { Balancer } from './balancer.js';
import { liveFlows } from './observe/flows.js';
import { keepAlive } from './packets.js';
import { openConnections, ToClients } from './to-clients.js';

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
    const isSilent = ({ server }: { server: Server }, idleMs: number): boolean =>
      idleMs >= silentMs && servers.has(server);
    const toClients = new ToClients(balancer);
    try {
      for (const connection of openConnections(balancer, liveFlows(balancer, isSilent))) {
        const { client, service, stage, idleMs, serverNext, clientNext } = connection;
        if (stage !== 'half-closed' || this.isDue(formatEndpoint(client) + formatEndpoint(service), idleMs))
          toClients.send(connection, keepAlive(connection, serverNext, clientNext));
      }
    } finally {
      toClients.close();
    }
  }

  private isDue(connection: string, idleMs: number): boolean {
    const times = this.asked.get(connection) ?? 0;
    this.asked.set(connection, times + 1);
    return times < EAGER_KEEP_ALIVES || idleMs >= TIME_WAIT_MS;
  }
}
