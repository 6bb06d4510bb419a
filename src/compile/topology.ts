// What the compiler needs to know about the host. src/balancer finds it out; tests make it up.

export interface Topology {
  readonly links: readonly TopologyLink[];
  /** What a wildcard listen address stands for. */
  readonly localAddresses: readonly string[];
  /** By server address. A server that has none cannot be reached yet. */
  readonly paths: ReadonlyMap<string, Path>;
  readonly natPorts: PortPool;
  readonly ticksPerSecond: number;
  /** The CPUs may see one another's loads and stores out of order, as those of arm64 do. */
  readonly weaklyOrdered?: boolean;
}

/** An interface that runs the program. */
export interface TopologyLink {
  /** Its number in the state tables, which stays the same across reloads. */
  readonly slot: number;
  readonly ifindex: number;
  readonly mac: Buffer;
  readonly mtu: number;
  readonly native: boolean;
  readonly loopback: boolean;
  /** Its frames may span buffers. */
  readonly multiBuffer?: boolean;
  /** XDP cannot transmit on it, so frames leave through tc. */
  readonly relays: boolean;
  /** Only its batches leave through tc, for a tunnel or for the other address family. */
  readonly relaysBatches?: boolean;
  /** Senders can reach it with the UDP checksum left to an offload. */
  readonly unfinishedChecksums: boolean;
  /** The MACs and VLAN ids of the devices on top of it. */
  readonly upperMacs: readonly Buffer[];
  readonly vlans: readonly number[];
}

/** As in bpf/balancer/layouts/config.h. */
export const ANY_VLAN = 0xffff;

/** An attached interface, and a VLAN on it. */
export interface Way {
  readonly linkSlot: number;
  /** 0 for untagged. */
  readonly vlan: number;
}

export interface Hop extends Way {
  readonly mac: Buffer;
}

export interface Path extends Hop {
  /** The host's address towards the server. */
  readonly source: string;
  readonly mtu: number;
  /** By which the server's replies may come, besides the hop's own. */
  readonly replyWays?: readonly Way[];
}

/** `count` ports from `first`, stepping over the `gapLength` ports from `gapFirst`. */
export interface PortPool {
  readonly first: number;
  readonly count: number;
  readonly gapFirst: number;
  readonly gapLength: number;
}

/** A `struct hop`, as the 8 octets that the kernel reads at once. */
export function encodeHop({ mac, linkSlot, vlan }: Hop): Buffer {
  const octets = Buffer.alloc(8);
  mac.copy(octets);
  octets.writeUInt16LE((linkSlot << 12) | vlan, 6);
  return octets;
}

export function decodeHop(octets: Buffer): Hop {
  const via = octets.readUInt16LE(6);
  return { mac: Buffer.from(octets.subarray(0, 6)), linkSlot: via >> 12, vlan: via & 0xfff };
}
