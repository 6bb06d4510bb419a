// Lets the kernel tell from its ports alone that most of the host's own traffic is not ours.

import type { Listener } from '../config/model.js';
import { lastPortOf } from '../config/values/ports.js';
import type { SlottedService } from './slots.js';

/** A port in network order, read as a little-endian number. */
export function portInMemory(port: number): number {
  return ((port & 0xff) << 8) | (port >> 8);
}

/** A bit for each port, indexed by the port as it lies in memory. */
export function portBitmap(ranges: readonly Omit<Listener, 'address'>[]): Buffer {
  const isSet = new Uint8Array(65536);
  for (const range of ranges) isSet.fill(1, range.port, lastPortOf(range) + 1);
  const bitmap = Buffer.alloc(65536 / 8);
  isSet.forEach((bit, port) => (bitmap[portInMemory(port) >> 3] |= bit << (portInMemory(port) & 7)));
  return bitmap;
}

/** The bitmaps of `struct port_filter` and `struct bank`. */
export function portFilter(
  services: readonly SlottedService[],
): Record<'listening' | 'joined' | 'tunnels' | 'replying', Buffer> {
  const joined = services.map(({ service }) => service).filter(({ forward }) => forward === 'join');
  const listening = services.flatMap(({ service }) => service.listen);
  const ofServers = services.flatMap(({ service }) =>
    service.servers.flatMap(({ port }) => (port ? { port } : [])),
  );
  // A server answers from its own port or, if it has none or returns directly, from the service's.
  return {
    listening: portBitmap(listening),
    joined: portBitmap(joined.flatMap(({ listen }) => listen)),
    tunnels: portBitmap(joined.map(({ tunnel }) => tunnel)),
    replying: portBitmap([...listening, ...ofServers]),
  };
}
