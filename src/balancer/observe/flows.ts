// The flows of a running balancer, one by one, read in place and without a lock.

import { tcpIdleMs, ticksOf } from '../../compile/services.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import type { Protocol } from '../../config/model.js';
import { ticksPerSecond } from '../../kernel/clock.js';
import { mmap, type Mapping } from '../../kernel/libc.js';
import type { Balancer } from '../balancer.js';
import { enumerator, layouts } from '../layouts.js';
import { firstTcpFlow, Leases } from '../leases.js';

/** Of a table, this many entries are mapped at a time, so that reading it all leaves little resident. */
const WINDOW_ENTRIES = 65_536;

export interface Owner extends SlottedServer {
  readonly slotted: SlottedService;
}

/** An entry within its idle timeout. Its buffers are the kernel's memory, valid until the next is asked for. */
export interface LiveFlow {
  readonly owner: Owner;
  readonly protocol: Protocol;
  readonly idleMs: number;
  /** A value of `enum grade`. */
  readonly grade: number;
  /** A `struct flow`. */
  readonly flow: Buffer;
  /** A `struct lease`. */
  readonly lease: Buffer;
}

/** In the order of the table. Closed TCP connections are among them. `wanted` decides before a flow is read. */
export function* liveFlows(
  balancer: Balancer,
  wanted: (owner: Owner, idleMs: number) => boolean,
): Generator<LiveFlow> {
  const hertz = ticksPerSecond();
  const tcpTicks = ticksOf(tcpIdleMs(balancer.services), hertz);
  const owners = new Map(
    balancer.services.flatMap((slotted) => {
      const quicTicks = ticksOf(slotted.service.idleTimeoutMs, hertz);
      return slotted.servers.map((each) => [each.id, { ...each, slotted, quicTicks }]);
    }),
  );
  const [leaseSize, flowSize] = ['lease', 'flow'].map((name) => layouts().struct(name).size);
  const firstTcp = firstTcpFlow(balancer.manifest.tableSize);
  const filling = enumerator('grade', 'GRADE_FILLING');
  const entries = balancer.map('flows').maxEntries;

  for (let first = 0; first < entries; first += WINDOW_ENTRIES) {
    const count = Math.min(WINDOW_ENTRIES, entries - first);
    const window = (map: string, size: number): Mapping =>
      mmap(balancer.map(map).fd, count * size, first * size);
    const [leaseWindow, flowWindow] = [window('flow_leases', leaseSize), window('flows', flowSize)];
    try {
      const leases = new Leases(leaseWindow.buffer);
      for (let at = 0; at < count; at++) {
        const grade = leases.grade(at);
        const owner = grade > filling && owners.get(leases.serverId(at));
        const [idle, isTcp] = [leases.idle(at), first + at >= firstTcp];
        const idleMs = Math.round((1000 * idle) / hertz);
        if (!owner || idle >= (isTcp ? tcpTicks : owner.quicTicks) || !wanted(owner, idleMs)) continue;
        yield {
          owner,
          protocol: isTcp ? 'tcp' : 'quic',
          idleMs,
          grade,
          flow: flowWindow.buffer.subarray(at * flowSize, (at + 1) * flowSize),
          lease: leaseWindow.buffer.subarray(at * leaseSize, (at + 1) * leaseSize),
        };
      }
    } finally {
      leaseWindow.unmap();
      flowWindow.unmap();
    }
  }
}
