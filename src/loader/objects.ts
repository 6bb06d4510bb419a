// The prebuilt BPF objects, and the maps of a loaded program.

import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import type { Btf } from '../kernel/bpf/btf.js';
import { BpfMap } from '../kernel/bpf/map.js';
import { BpfObject } from '../kernel/bpf/object.js';
import type { BpfProgram } from '../kernel/bpf/program.js';

function pathOf(name: string): string {
  return fileURLToPath(new URL(`../../dist/bpf/${name}.bpf.o`, import.meta.url));
}

/** The caller closes it. */
export function openObject(name: string): BpfObject {
  return BpfObject.open(pathOf(name));
}

/** The structs and enums of an object. Needs no privilege. */
export function typesOf(name: string): Btf {
  const object = openObject(name);
  object.close();
  return object.btf;
}

export function readObject(name: string): Buffer {
  return readFileSync(pathOf(name));
}

export function withMap(object: BpfObject, name: string, use: (map: BpfMap) => void): void {
  const map = object.map(name);
  try {
    use(map);
  } finally {
    map.close();
  }
}

/** The caller closes them. */
export function openMaps(program: BpfProgram): Map<string, BpfMap> {
  return new Map(program.mapIds.map((id) => BpfMap.open(id)).map((map) => [map.name, map]));
}
