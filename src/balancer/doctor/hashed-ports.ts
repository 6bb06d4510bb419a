// Finds client ports that the hash sends to a given server. The twin of bpf/balancer/maglev.h.

import { randomInt } from 'node:crypto';
import { hashWords } from '../../compile/hash.js';
import { poolsOf, type Pool } from '../../compile/pools.js';
import { portInMemory } from '../../compile/port-filter.js';
import type { SlottedService } from '../../compile/slots.js';
import { addressBytes } from '../../config/values/address.js';
import type { Endpoint, Protocol } from '../../config/model.js';
import type { Balancer } from '../balancer.js';
import { tablesOf } from '../install/pools.js';

/** Below those that Linux gives its own sockets. */
const [FIRST_PORT, PORT_COUNT] = [1024, 32_768 - 1024];

/** For one client address and one address of a service. It gives out no port twice. */
export class ClientPorts {
  private readonly table: Uint16Array;
  private readonly hashedSlots: ReadonlySet<number>;
  private readonly spare = new Map<number, number[]>();
  private readonly start = randomInt(PORT_COUNT);
  private tried = 0;

  constructor(
    balancer: Balancer,
    slotted: SlottedService,
    private readonly client: string,
    private readonly service: Endpoint,
    protocol: Protocol,
  ) {
    const { first, size } = poolsOf(slotted).find((pool) => pool.protocol === protocol) as Pool;
    this.table = (tablesOf(balancer).get(slotted) as Uint16Array).subarray(first, first + size);
    this.hashedSlots = new Set(this.table);
  }

  /** Undefined if the hash gives this server no new connections. */
  takeFor(slot: number): number | undefined {
    while (this.hashedSlots.has(slot) && !this.spare.get(slot)?.length && this.tried < PORT_COUNT) {
      const port = FIRST_PORT + ((this.start + this.tried++) % PORT_COUNT);
      const server = this.serverOf(port);
      this.spare.set(server, [...(this.spare.get(server) ?? []), port]);
    }
    return this.spare.get(slot)?.pop();
  }

  private serverOf(port: number): number {
    const words = (address: string): [bigint, bigint] => {
      const octets = addressBytes(address);
      return [octets.readBigUInt64LE(0), octets.readBigUInt64LE(8)];
    };
    const ports = BigInt(portInMemory(port) + 65_536 * portInMemory(this.service.port));
    const hash = hashWords(hashWords(0n, [ports, ...words(this.client)]), [
      ...words(this.service.address),
      0n,
    ]);
    return this.table[Number(((hash & 0xffffffffn) * BigInt(this.table.length)) >> 32n)];
  }
}
