// Listen addresses as ranges of ports. A single port is a range of one.

import type { Endpoint, Listener } from '../model.js';

type Ports = Pick<Listener, 'port' | 'lastPort'>;

export const lastPortOf = ({ port, lastPort = port }: Ports): number => lastPort;

export function portsOverlap(a: Ports, b: Ports): boolean {
  return a.port <= lastPortOf(b) && b.port <= lastPortOf(a);
}

/** One endpoint for each port. */
export function eachPort(listener: Listener): Endpoint[] {
  const { address, port } = listener;
  return Array.from({ length: lastPortOf(listener) - port + 1 }, (_, index) => ({
    address,
    port: port + index,
  }));
}

/** The index of the first item that is not `before`, where all such items come first. */
function partitionPoint<T>(items: readonly T[], before: (item: T) => boolean): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (before(items[middle])) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Listeners that do not overlap. */
export class ListenerSet<Item extends Listener = Listener> {
  private readonly byAddress = new Map<string, Item[]>();

  /** Returns the listener that is in its way, if there is one, and then adds nothing. */
  add(listener: Item): Item | undefined {
    const earlier = this.find(listener);
    if (earlier) return earlier;
    const sorted = this.byAddress.get(listener.address) ?? [];
    sorted.splice(
      partitionPoint(sorted, ({ port }) => port < listener.port),
      0,
      listener,
    );
    this.byAddress.set(listener.address, sorted);
    return undefined;
  }

  /** The first that has this address and any of these ports. */
  find(wanted: Listener): Item | undefined {
    const sorted = this.byAddress.get(wanted.address) ?? [];
    const next = sorted.at(partitionPoint(sorted, (each) => lastPortOf(each) < wanted.port));
    return next && portsOverlap(next, wanted) ? next : undefined;
  }
}

/**
 * Cuts the ports wherever a listener begins or ends. All ports of a group then belong to the same listeners,
 * so tables need an entry only for its first.
 */
export class PortGroups {
  private readonly cuts: number[];

  constructor(listeners: readonly Ports[]) {
    this.cuts = [...new Set(listeners.flatMap((each) => [each.port, lastPortOf(each) + 1]))].sort(
      (a, b) => a - b,
    );
  }

  /** The first port of each group in one of those listeners. */
  of(listener: Ports): number[] {
    return this.cuts.slice(...this.boundsOf(listener));
  }

  countIn(listener: Ports): number {
    const [start, end] = this.boundsOf(listener);
    return end - start;
  }

  private boundsOf(listener: Ports): [number, number] {
    return [
      partitionPoint(this.cuts, (cut) => cut < listener.port),
      partitionPoint(this.cuts, (cut) => cut <= lastPortOf(listener)),
    ];
  }
}
