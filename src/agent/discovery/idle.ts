// Tells when a server that has left DNS has no connection left to lose.
//
// QUIC goes by the server's counters. The flow table would not do: a live flow can lose its entry, and
// go on by its CID. TCP may be silent for hours, but shows when it closes, so there the table decides.

import type { Balancer } from '../../balancer/balancer.js';
import { enumerator } from '../../balancer/layouts.js';
import { firstTcpFlow, Leases, withMemory } from '../../balancer/leases.js';
import { serverCounts } from '../../balancer/observe/counters.js';
import { tcpIdleMs, ticksOf } from '../../compile/services.js';
import type { Server } from '../../config/model.js';
import { ticksPerSecond } from '../../kernel/clock.js';

export class IdleWatch {
  /** By server id. A new agent starts its wait afresh. */
  private lastActive = new Map<number, { packets: number; at: number }>();

  /** Call it regularly. */
  idleServers(balancer: Balancer, now: number): Server[] {
    const before = this.lastActive;
    this.lastActive = new Map();
    let withTcp: ReadonlySet<number> | undefined;
    return balancer.services.flatMap(({ service, servers }) =>
      servers.flatMap(({ server, slot, id }) => {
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
          : server;
      }),
    );
  }
}

/** The ids of the servers that have an open TCP connection. Unlike `status`, it takes no sample. */
function serversWithTcp(balancer: Balancer): Set<number> {
  const closed = enumerator('grade', 'GRADE_CLOSED');
  const lifetime = ticksOf(tcpIdleMs(balancer.services), ticksPerSecond());
  return withMemory([balancer.map('flow_leases')], (memory) => {
    const leases = new Leases(memory);
    const ids = new Set<number>();
    for (let id = firstTcpFlow(balancer.manifest.tableSize); id < leases.count; id++) {
      const grade = leases.grade(id);
      if (grade !== 0 && grade !== closed && leases.idle(id) < lifetime) ids.add(leases.serverId(id));
    }
    return ids;
  });
}
