// Tells when a server that has left DNS has no connection left to lose.
//
// QUIC goes by the server's counters. The flow table would not do: a live flow can lose its entry, and
// go on by its CID. TCP may be silent for hours, but shows when it closes, so there the table decides.
// A joined server knows its own connections, and is asked.

import type { Balancer } from '../../balancer/balancer.js';
import { joinedFlows, whyUnknown } from '../../balancer/join/flows.js';
import { recordedSilence } from '../../balancer/join/silence.js';
import { KeepAlives } from '../../balancer/keep-alives.js';
import { serverCounts } from '../../balancer/observe/counters.js';
import { liveFlows } from '../../balancer/observe/flows.js';
import type { SlottedServer } from '../../compile/slots.js';
import type { Server } from '../../config/model.js';

export class IdleWatch {
  /** By server id. A new agent starts its wait afresh. */
  private lastActive = new Map<number, { packets: number; at: number }>();

  private keepAlives = new KeepAlives();
  private nextAsking = 0;

  /** Call it regularly. It is done with the balancer when it returns its promise. */
  async idleServers(balancer: Balancer, now: number): Promise<Server[]> {
    const quiet = this.quietServers(balancer, now);
    // One that answers no heartbeat has no connections that work, and asking it would hold up the changes in DNS.
    const asked = quiet.filter((each) => !recordedSilence(balancer, each));
    const lists = await joinedFlows(balancer, new Set(asked.map(({ server }) => server)));
    const busy = new Set(
      lists.filter((list) => list.flows.length > 0 || whyUnknown(list)).map(({ server }) => server),
    );
    return quiet.flatMap(({ server, id }) => {
      if (!busy.has(server)) return server;
      // Its wait starts again, as a list takes many questions.
      this.lastActive.delete(id);
      return [];
    });
  }

  /** Those that are idle by all that this balancer knows. */
  private quietServers(balancer: Balancer, now: number): SlottedServer[] {
    const before = this.lastActive;
    this.lastActive = new Map();
    this.askSilentClients(balancer, now);
    let withTcp: ReadonlySet<number> | undefined;
    return balancer.services.flatMap(({ service, servers }) =>
      servers.flatMap((slotted) => {
        const { server, slot, id } = slotted;
        if (!server.leaving) return [];
        const packets = service.protocols
          .map((protocol) => serverCounts(balancer, slot, protocol))
          .reduce((sum, counts) => sum + counts.packets + counts.replyPackets, 0);
        const last = before.get(id);
        const at = last?.packets === packets ? last.at : now;
        this.lastActive.set(id, { packets, at });
        if (now - at < service.idleTimeoutMs) return [];
        return service.protocols.includes('tcp') && (withTcp ??= serversWithTcp(balancer)).has(id)
          ? []
          : slotted;
      }),
    );
  }

  /** Direct return misses some ends of TCP connections, which would keep their server for two hours. */
  private askSilentClients(balancer: Balancer, now: number): void {
    const services = balancer.config.services.filter(
      ({ protocols, servers }) => protocols.includes('tcp') && servers.some(({ leaving }) => leaving),
    );
    if (services.length === 0) this.keepAlives = new KeepAlives();
    if (services.length === 0 || now < this.nextAsking) return;
    const silentMs = Math.min(...services.map(({ idleTimeoutMs }) => idleTimeoutMs)) / 4;
    this.nextAsking = now + silentMs;
    this.keepAlives.send(
      balancer,
      new Set(services.flatMap(({ servers }) => servers.filter(({ leaving }) => leaving))),
      silentMs,
    );
  }
}

/** The ids of the leaving servers that have an open TCP connection. Unlike `status`, it takes no sample. */
function serversWithTcp(balancer: Balancer): Set<number> {
  const ids = new Set<number>();
  for (const { owner, protocol, stage } of liveFlows(balancer, ({ server }) => !!server.leaving))
    if (protocol === 'tcp' && stage !== 'ended') ids.add(owner.id);
  return ids;
}
