// Reads the tables of state version 1, which release 0.1.0 made. Their layouts are fixed, so they stand here.

import { mix } from '../compile/hash.js';
import type { SlottedService } from '../compile/slots.js';
import { addressBytes } from '../config/values/address.js';
import { portInMemory } from '../compile/port-filter.js';
import type { Balancer } from './balancer.js';
import { jiffies, wordsOf } from './leases.js';

const DNAT_TAG = 2;

/** Of its `struct server_state`, only the first two fields are still in use. */
export function copyV1ServerStates(next: Balancer, previous: Balancer): void {
  for (const { slot } of previous.services.flatMap(({ servers }) => servers)) {
    for (const field of ['drained', 'unhealthy'])
      next.serverState(slot).set(field, previous.serverState(slot).get(field));
  }
}

/** Every entry begins with a 64-bit tag, its expiry in ticks above a bit for "confirmed", and then a server's id. */
export class V1Table {
  readonly count: number;
  private readonly words: Uint32Array;
  private readonly stride: number;
  private readonly serverAt: number;
  private readonly now = jiffies();

  constructor(
    readonly name: 'flows' | 'translations' | 'learned_cids',
    private readonly memory: Buffer,
  ) {
    this.stride = { flows: 8, translations: 16, learned_cids: 6 }[name];
    this.serverAt = name === 'translations' ? 13 : 4;
    this.words = wordsOf(memory);
    this.count = this.words.length / this.stride;
  }

  expiry(index: number): number {
    const at = index * this.stride;
    return this.words[at + 3] * 2 ** 31 + (this.words[at + 2] >>> 1);
  }

  isLive(index: number): boolean {
    return this.expiry(index) > this.now;
  }

  isConfirmed(index: number): boolean {
    return (this.words[index * this.stride + 2] & 1) === 1;
  }

  shortTag(index: number): number {
    return this.words[index * this.stride];
  }

  tag(index: number): Buffer {
    return this.octets(index, 0, 8);
  }

  serverId(index: number): number {
    return this.words[index * this.stride + this.serverAt];
  }

  /** Of a flow. */
  cidLength(index: number): number {
    return this.words[index * this.stride + 6];
  }

  /** In the fields of today's `struct flow`. A `nat` port is the entry's distance from its server's window. */
  translation(index: number, { service, servers }: SlottedService, windows: Map<string, number>): object {
    const entry = this.octets(index, 16, 48);
    const [clientPort, servicePort] = [entry.readUInt16BE(32), entry.readUInt16BE(34)];
    const key = `${this.serverId(index)} ${servicePort}`;
    if (!windows.has(key)) {
      const { server } = servers.find(({ id }) => id === this.serverId(index)) ?? servers[0];
      const address = addressBytes(server.address);
      const port = BigInt(portInMemory(server.port ?? servicePort));
      const window = mix(
        address.readBigUInt64LE(0) ^ mix(BigInt.asUintN(64, address.readBigUInt64LE(8) + port)),
      );
      windows.set(key, Number(window & 0xffffffffn));
    }
    const keepsPort = service.forward === 'dnat' || (this.shortTag(index) & DNAT_TAG) !== 0;
    return {
      client: entry.subarray(0, 16),
      service: entry.subarray(16, 32),
      client_port: clientPort,
      service_port: servicePort,
      last_hop: entry.subarray(40, 48),
      nat_port: keepsPort ? clientPort : (index - (windows.get(key) ?? 0)) & 0xffff,
    };
  }

  private octets(index: number, offset: number, length: number): Buffer {
    const start = 4 * index * this.stride + offset;
    return this.memory.subarray(start, start + length);
  }
}
