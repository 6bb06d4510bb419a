// Deals the ports of `nat` out into the blocks that a server's clock hand goes round (bpf/balancer/nat/allocate.h).

import type { Protocol } from '../config/model.js';
import type { MapContents } from './contents.js';
import { WAYS } from './tables.js';
import type { PortPool } from './topology.js';

/** Servers and firewalls drop what comes from the ports of well-known reflectors, and Azure reserves the last. */
const SHUNNED_PORTS = new Set([1900, 3702, 5353, 5355, 11211, 20800, 27015, 65330]);

/** A flood must take this many ports of a server within a client's round trip, before it displaces that client. */
const AMPLE_RESERVE = 8000;
const RESERVE_OF_BLOCK = { least: 2, most: 4 };

export interface PortBlocks {
  /** Each has the ports to use first, and then those borrowed from the host's ephemeral range. */
  readonly blocks: readonly (readonly number[])[];
  /** Of each block, for flows that have proved nothing yet. */
  readonly reserve: number;
}

/**
 * Only QUIC borrows. A socket of the host that comes to share a flow's port must win it, which costs a QUIC
 * connection a change of port. A TCP connection would end.
 */
export function portBlocks({ first, count, gapFirst, gapLength }: PortPool, protocol: Protocol): PortBlocks {
  const [own, borrowed]: number[][] = [[], []];
  for (let port = first; port < first + count + gapLength; port++) {
    if (!SHUNNED_PORTS.has(port))
      (port >= gapFirst && port < gapFirst + gapLength ? borrowed : own).push(port);
  }
  // Only as many as make whole blocks, since a short block runs out first.
  borrowed.length =
    protocol === 'tcp' ? 0 : Math.max(0, borrowed.length - ((own.length + borrowed.length) % WAYS));

  const blocks: number[][] = [];
  let [ownAt, borrowedAt] = [0, 0];
  for (let left = Math.ceil((own.length + borrowed.length) / WAYS); left > 0; left--) {
    const [ownLeft, borrowedLeft] = [own.length - ownAt, borrowed.length - borrowedAt];
    const size = Math.ceil((ownLeft + borrowedLeft) / left);
    const ownShare = Math.round((size * ownLeft) / (ownLeft + borrowedLeft));
    blocks.push([
      ...own.slice(ownAt, (ownAt += ownShare)),
      ...borrowed.slice(borrowedAt, (borrowedAt += size - ownShare)),
    ]);
  }
  const { least, most } = RESERVE_OF_BLOCK;
  return { blocks, reserve: Math.max(least, Math.min(most, Math.ceil(AMPLE_RESERVE / blocks.length))) };
}

/** The ports that proven flows can hold, whatever floods there are. */
export function provenPorts({ blocks, reserve }: PortBlocks): number {
  return blocks.reduce((sum, block) => sum + Math.max(0, block.length - reserve), 0);
}

/** The map `port_blocks`, and a `struct port_pool` for each protocol. */
export function compilePortBlocks(pool: PortPool): { map: MapContents; pools: object[] } {
  const [quic, tcp] = [portBlocks(pool, 'quic'), portBlocks(pool, 'tcp')];
  const all = [...quic.blocks, ...tcp.blocks];
  const size = Math.max(1, all.length);
  const raw = Buffer.alloc(size * WAYS * 2);
  all.forEach((block, index) =>
    block.forEach((port, way) => raw.writeUInt16BE(port, 2 * (index * WAYS + way))),
  );
  return {
    map: { struct: 'port_block', size, entries: new Map(), raw },
    pools: [
      { first: 0, count: quic.blocks.length, reserve: quic.reserve },
      { first: quic.blocks.length, count: tcp.blocks.length, reserve: tcp.reserve },
    ],
  };
}
