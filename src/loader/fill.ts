// Writes what the compiler made into a BPF object.

import type { MapContents } from '../compile/contents.js';
import { padded } from '../kernel/bpf/map.js';
import type { BpfObject } from '../kernel/bpf/object.js';
import { withMap } from './objects.js';

type Maps = Readonly<Record<string, MapContents>>;

/** Before `load`. */
export function setConstants(object: BpfObject, constants: Readonly<Record<string, object | number>>): void {
  for (const [name, value] of Object.entries(constants)) {
    object.setConstant(name, object.btf.variable(name).encode(value));
  }
}

/** Before `load`. */
export function sizeMaps(object: BpfObject, maps: Maps): void {
  for (const [name, { size }] of Object.entries(maps)) object.setMaxEntries(name, size);
}

/** After `load`. */
export function fillMaps(object: BpfObject, maps: Maps): void {
  for (const [name, { struct, entries }] of Object.entries(maps)) {
    const layout = object.btf.struct(struct);
    const stride = padded(layout.size);
    withMap(object, name, (map) => {
      const memory = map.mmap();
      for (const [index, value] of entries) layout.write(memory, index * stride, value);
    });
  }
}
