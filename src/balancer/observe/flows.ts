// The flows of a running balancer, one by one, read in place and without a lock.

import { datagramProtocol, type Protocol } from '../../config/model.js';
import { ticksPerSecond } from '../../kernel/clock.js';
import { mmap } from '../../kernel/libc.js';
import type { Balancer } from '../balancer.js';
import { FlowOwners, type Owner } from '../flow-owners.js';
import { enumerator, layouts } from '../layouts.js';
import { firstTcpFlow, Flows } from '../state-tables.js';

/** Of a table, this many entries are mapped at a time, so that reading it all leaves little resident. */
const WINDOW_ENTRIES = 65_536;

/**
 * `opening`: it has yet to show that it is no forged packet. Only TCP shows that it has `ended`.
 * `half-closed`: under direct return, a TCP client has closed its side, and its server may have too.
 */
export type Stage = 'opening' | 'established' | 'half-closed' | 'ended';

const TCP_STAGES: Readonly<Record<string, Stage>> = {
  TCP_SYN_SENT: 'opening',
  TCP_SYN_RECEIVED: 'opening',
  TCP_TAKEN_OVER: 'opening',
  TCP_HALF_CLOSED: 'half-closed',
  TCP_REFUSED: 'ended',
  TCP_TIME_WAIT: 'ended',
  TCP_RESET: 'ended',
  TCP_CLOSED: 'ended',
};

/** For each value of `enum quic_state` or `enum tcp_state`. */
export function stagesOf(protocol: 'quic' | 'tcp'): Stage[] {
  const names = [...layouts().enum(`${protocol}_state`).keys()];
  if (protocol === 'tcp') return names.map((name) => TCP_STAGES[name] ?? 'established');
  return names.map((_, state) =>
    state === enumerator('quic_state', 'QUIC_ESTABLISHED') ? 'established' : 'opening',
  );
}

/** An entry within its timeout. It refers to the kernel's memory, and is valid until the next is asked for. */
export interface LiveFlow {
  readonly owner: Owner;
  readonly protocol: Protocol;
  readonly idleMs: number;
  readonly stage: Stage;
  /** A `struct flow`. */
  readonly flow: Buffer;
  /** Makes it lapse. */
  expire(): void;
}

/** In the order of the table. TCP connections that have ended are among them. `wanted` is asked first, to save time. */
export function* liveFlows(
  balancer: Balancer,
  wanted: (owner: Owner, idleMs: number) => boolean,
  { onlyTcp = false } = {},
): Generator<LiveFlow> {
  const [hertz, owners, map] = [ticksPerSecond(), new FlowOwners(balancer), balancer.map('flows')];
  const stages = { quic: stagesOf('quic'), tcp: stagesOf('tcp') };
  const firstTcp = firstTcpFlow(balancer.manifest.tableSize);

  // A window must begin on a page.
  const start = onlyTcp ? firstTcp - (firstTcp % WINDOW_ENTRIES) : 0;
  for (let first = start; first < map.maxEntries; first += WINDOW_ENTRIES) {
    const count = Math.min(WINDOW_ENTRIES, map.maxEntries - first);
    const window = mmap(map.fd, count * map.valueSize, first * map.valueSize);
    try {
      const flows = new Flows(window.buffer);
      for (let id = 0; id < count; id++) {
        const protocol = first + id >= firstTcp ? 'tcp' : 'quic';
        const owner =
          flows.serverId(id) !== 0 &&
          (!onlyTcp || protocol === 'tcp') &&
          owners.ofLiveFlow(flows, id, protocol);
        if (!owner) continue;
        const idleMs = Math.round((1000 * flows.idle(id)) / hertz);
        if (!wanted(owner, idleMs)) continue;
        yield {
          owner,
          protocol: protocol === 'tcp' ? protocol : (datagramProtocol(owner.slotted.service) ?? protocol),
          idleMs,
          stage: stages[protocol][flows.state(id)],
          flow: flows.entry(id),
          expire: () => flows.age(id, 2 ** 31),
        };
      }
    } finally {
      window.unmap();
    }
  }
}
