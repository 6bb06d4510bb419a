// Loads bpf/decap.bpf.c with its rules. Nothing is attached yet.

import { openObject } from '../../balancer/objects.js';
import { addressBytes, familyOf } from '../../config/address.js';
import type { BpfMap } from '../../kernel/bpf-map.js';
import type { BpfProgram } from '../../kernel/bpf-program.js';
import { loadWithRecord, withMap } from '../record.js';
import type { Rules } from './rules.js';

export const DECAP_PROGRAM = 'quiclb_decap';

const IPV4_MAPPED_BITS = 96;
const PRESENT = Buffer.of(1);

/** `counts` is the map of the program that this one is to replace. The caller closes the result. */
export function loadDecap(rules: Rules, counts?: BpfMap): BpfProgram {
  const object = openObject('decap');
  try {
    const [prefix, endpoint, tunnel] = ['prefix', 'endpoint', 'tunnel'].map((name) =>
      object.btf.struct(name),
    );
    const tables: Record<string, Buffer[][]> = {
      balancers: rules.from.map(({ address, length }) => [
        prefix.encode({
          address: addressBytes(address),
          length: length + (familyOf(address) === 4 ? IPV4_MAPPED_BITS : 0),
        }),
        PRESENT,
      ]),
      own_addresses: rules.to.map((address) => [
        endpoint.encode({ address: addressBytes(address) }),
        PRESENT,
      ]),
      services: rules.endpoints.map(({ address, port, guePort }) => [
        endpoint.encode({ address: addressBytes(address), port }),
        tunnel.encode({ gue_port: guePort }),
      ]),
    };
    const guePorts = Buffer.alloc(0x10000 / 8);
    for (const { guePort } of rules.endpoints) if (guePort) guePorts[guePort >> 3] |= 1 << (guePort & 7);

    object.setConstant('gue_ports', guePorts);
    for (const [name, entries] of Object.entries(tables)) object.setMaxEntries(name, entries.length || 1);
    if (counts) object.reuseMap('counts', counts);
    loadWithRecord(object, rules);
    for (const [name, entries] of Object.entries(tables)) {
      withMap(object, name, (map) => entries.forEach(([key, value]) => map.update(key, value)));
    }
    return object.program(DECAP_PROGRAM);
  } finally {
    object.close();
  }
}
