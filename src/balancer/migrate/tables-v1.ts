// Reads the tables of state version 1, which release 0.1.0 made. Their layouts are fixed, so they stand here.

import { mix } from '../../compile/hash.js';
import type { SlottedService } from '../../compile/slots.js';
import { addressBytes } from '../../config/values/address.js';
import { portInMemory } from '../../compile/port-filter.js';
import { enumerator } from '../layouts.js';
import { jiffies, withMemory, wordsOf } from '../leases.js';
import { EntryWriter, listenSlotsOf } from './entry-writer.js';
import type { OldTable, OldTables } from './old-tables.js';

const DNAT_TAG = 2;

export const tablesV1: OldTables = ({ previous, next, owners }, visit) => {
  const [flow, record] = [new EntryWriter('flow'), new EntryWriter('record')];
  const [listenSlotAt, windows] = [listenSlotsOf(next), new Map<string, number>()];

  const convert = (table: V1Table, index: number): ReturnType<OldTable['convert']> => {
    const owner = owners.withId(table.serverId(index));
    if (!owner) return undefined;
    const [used, confirmed] = [table.expiry(index) - owner.idleTicks.quic, table.isConfirmed(index)];
    const grade = enumerator('grade', confirmed ? 'GRADE_PROVEN' : 'GRADE_UNPROVEN');
    if (table.name === 'learned_cids') {
      record.begin(used, 0, grade).copy('key', table.tag(index), 0, 7);
      return ['IMPORT_LEARNED_CID', record.number('learned_cid.server', 4, owner.id).octets];
    }

    flow.begin(used, enumerator('quic_state', confirmed ? 'QUIC_ESTABLISHED' : 'QUIC_NEW'), grade);
    flow.number('server', 4, owner.id);
    if (table.name === 'flows') {
      flow.copy('client', table.tag(index), 0, 8).number('quic.cid_length', 1, table.cidLength(index));
      return ['IMPORT_QUIC_FLOW', flow.octets];
    }

    // The client's address, the service's, their ports, and then the last hop.
    const entry = table.translation(index);
    const listenSlot = listenSlotAt(entry, 16);
    if (listenSlot === 0) return undefined;
    flow
      .copy('client', entry, 0, 16)
      .number('listen_address', 2, listenSlot)
      .copy('client_port', entry, 32, 4)
      .copy('last_hop', entry, 40, 8)
      .number('nat_port', 2, portInMemory(table.natPort(index, owner.slotted, windows)))
      .number('port_record', 4, 1);
    return ['IMPORT_TRANSLATION', flow.octets];
  };

  // Flows go first: they say which of a socket's translations is its first.
  for (const name of ['flows', 'translations', 'learned_cids'] as const) {
    withMemory([previous.map(name)], (memory) => {
      const table = new V1Table(name, memory);
      visit(name, {
        count: table.count,
        digestOf: (index) =>
          table.isLive(index)
            ? (table.shortTag(index) ^ (table.serverId(index) << 2) ^ (+table.isConfirmed(index) << 1)) | 1
            : 0,
        convert: (index) => convert(table, index),
        inUseBy: (index) =>
          name === 'flows' && table.isLive(index) && table.isConfirmed(index) ? 'quic' : undefined,
      });
    });
  }
};

/** Every entry begins with a 64-bit tag, its expiry in ticks above a bit for "confirmed", and then a server's id. */
class V1Table {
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

  translation(index: number): Buffer {
    return this.octets(index, 16, 48);
  }

  /** A `nat` port is the entry's distance from its server's window. */
  natPort(index: number, { service, servers }: SlottedService, windows: Map<string, number>): number {
    const entry = this.translation(index);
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
    return keepsPort ? clientPort : (index - (windows.get(key) ?? 0)) & 0xffff;
  }

  private octets(index: number, offset: number, length: number): Buffer {
    const start = 4 * index * this.stride + offset;
    return this.memory.subarray(start, start + length);
  }
}
