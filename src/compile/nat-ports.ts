// Chooses the source ports of `nat`. The pool's gap is the host's ephemeral range, which port-blocks.ts may borrow.

import type { PortRange } from '../config/model.js';
import { OperatorError } from '../errors.js';
import type { PortPool } from './topology.js';

const UNPRIVILEGED: PortRange = { first: 1024, last: 65535 };
const MIN_DEFAULT_PORTS = 1024;

const lengthOf = ({ first, last }: PortRange): number => Math.max(0, last - first + 1);

export function natPortPool(
  configured: PortRange | undefined,
  ephemeral: PortRange,
  isReserved: (port: number) => boolean,
): PortPool {
  const range = configured ?? UNPRIVILEGED;
  const shared = {
    first: Math.max(range.first, ephemeral.first),
    last: Math.min(range.last, ephemeral.last),
  };
  const ephemeralText = `the host's ephemeral ports (${ephemeral.first}-${ephemeral.last})`;

  if (configured) {
    for (let port = shared.first; port <= shared.last; port++) {
      if (isReserved(port)) continue;
      throw new OperatorError(
        `nat_ports overlaps ${ephemeralText}, so the host could take a port that a flow is using`,
        `Choose other ports, or add ${range.first}-${range.last} to the sysctl net.ipv4.ip_local_reserved_ports.`,
      );
    }
    return { first: range.first, count: lengthOf(range), gapFirst: 0, gapLength: 0 };
  }

  const count = lengthOf(range) - lengthOf(shared);
  if (count < MIN_DEFAULT_PORTS) {
    throw new OperatorError(
      `${ephemeralText} leave only ${count} for nat`,
      'Run: sysctl -w net.ipv4.ip_local_reserved_ports=30000-59999, and set "nat_ports": "30000-59999".',
    );
  }
  return { first: range.first, count, gapFirst: shared.first, gapLength: lengthOf(shared) };
}
