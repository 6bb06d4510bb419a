// Loads bpf/decap/decap.bpf.c with its rules. Nothing is attached yet.

import { compilePortGroups } from '../../compile/port-groups.js';
import { addressBytes, familyOf, IPV4_MAPPED_BITS } from '../../config/values/address.js';
import { PortGroups } from '../../config/values/ports.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { fillMaps, sizeMaps } from '../../loader/fill.js';
import { enableMultiBuffer } from '../../loader/multi-buffer.js';
import { openObject, withMap } from '../../loader/objects.js';
import { loadWithRecord } from '../record.js';
import type { Rules } from './rules.js';

export const DECAP_PROGRAM = 'quiclb_decap';
const CLAMP_PROGRAM = 'quiclb_clamp';

/** The maps that a new program takes over from the one that it replaces, if that has them. */
const KEPT_MAPS = ['counts', 'tunnelled_syns'];

export interface DecapPrograms {
  readonly decap: BpfProgram;
  readonly clamp: BpfProgram;
}

const PRESENT = Buffer.of(1);

/** `oldMaps` are those of the program that this one is to replace. The caller closes the results. */
export function loadDecap(
  rules: Rules,
  oldMaps?: ReadonlyMap<string, BpfMap>,
  multiBuffer = false,
): DecapPrograms {
  const object = openObject('decap');
  try {
    const [prefix, endpoint, tunnel] = ['prefix', 'endpoint', 'tunnel'].map((name) =>
      object.btf.struct(name),
    );
    const groups = new PortGroups(rules.endpoints);
    const served = rules.endpoints.flatMap((each) => groups.of(each).map((port) => ({ ...each, port })));
    const hasRanges = rules.endpoints.some(({ lastPort }) => lastPort !== undefined);
    const arrays = hasRanges ? { port_groups: compilePortGroups(rules.endpoints) } : undefined;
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
      service_addresses: rules.endpoints.map(({ address, guePort }) => [
        endpoint.encode({ address: addressBytes(address), port: guePort }),
        PRESENT,
      ]),
      services: served.map(({ address, port, guePort, protocols }) => [
        endpoint.encode({ address: addressBytes(address), port }),
        tunnel.encode({
          gue_port: guePort,
          takes_udp: protocols.some((protocol) => protocol !== 'tcp'),
          takes_tcp: protocols.includes('tcp'),
        }),
      ]),
    };
    const guePorts = Buffer.alloc(0x10000 / 8);
    for (const { guePort } of rules.endpoints) if (guePort) guePorts[guePort >> 3] |= 1 << (guePort & 7);

    object.setConstant('gue_ports', guePorts);
    object.setConstant('has_port_ranges', Buffer.of(Number(hasRanges)));
    if (arrays) sizeMaps(object, arrays);
    if (multiBuffer) enableMultiBuffer(object, DECAP_PROGRAM);
    for (const [name, entries] of Object.entries(tables)) object.setMaxEntries(name, entries.length || 1);
    for (const [name, map] of oldMaps ?? []) if (KEPT_MAPS.includes(name)) object.reuseMap(name, map);
    loadWithRecord(object, rules);
    if (arrays) fillMaps(object, arrays);
    for (const [name, entries] of Object.entries(tables)) {
      withMap(object, name, (map) => entries.forEach(([key, value]) => map.update(key, value)));
    }
    return { decap: object.program(DECAP_PROGRAM), clamp: object.program(CLAMP_PROGRAM) };
  } finally {
    object.close();
  }
}
