// Lets the kernel tell from its ports alone that most of the host's own traffic is not ours.

import type { PlacedService } from './slots.js';

/** A port in network order, read as a little-endian number. */
export function portInMemory(port: number): number {
  return ((port & 0xff) << 8) | (port >> 8);
}

function bitmapOf(ports: readonly number[]): Buffer {
  const bitmap = Buffer.alloc(65536 / 8);
  for (const index of ports.map(portInMemory)) bitmap[index >> 3] |= 1 << (index & 7);
  return bitmap;
}

/** A `struct port_filter`. */
export function portFilter(services: readonly PlacedService[]): object {
  const listening = services.flatMap(({ service }) => service.listen.map(({ port }) => port));
  const ofServers = services.flatMap(({ service }) => service.servers.flatMap(({ port }) => port ?? []));
  // A server answers from its own port or, if it has none or returns directly, from the service's.
  return { listening: bitmapOf(listening), replying: bitmapOf([...listening, ...ofServers]) };
}
