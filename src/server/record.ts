// What a program on a server records about itself (bpf/lib/metadata.h), and its counters.

import { OperatorError } from '../errors.js';
import type { BpfMap } from '../kernel/bpf/map.js';
import type { BpfObject } from '../kernel/bpf/object.js';
import { typesOf, withMap } from '../loader/objects.js';

const PAGE_SIZE = 4096;

/** Covers the records, and the maps that pass from one program to the next. */
export const STATE_VERSION = 1;

/** Loads `object` with a record. It must hold no keys: commands print it. */
export function loadWithRecord(object: BpfObject, record: object): void {
  const text = Buffer.from(JSON.stringify({ version: STATE_VERSION, record }));
  const pages = Math.ceil(text.length / PAGE_SIZE);
  object.setMaxEntries('record', pages);
  object.load();
  withMap(object, 'record', (map) =>
    map.fill(Buffer.concat([text, Buffer.alloc(PAGE_SIZE, ' ')], pages * PAGE_SIZE)),
  );
}

/** Undefined for a program that is still being set up, or whose loader died. */
export function readRecord<T>(maps: ReadonlyMap<string, BpfMap>): T | undefined {
  const contents = maps.get('record')?.readAll();
  let parsed: { version: number; record: T };
  try {
    parsed = JSON.parse(String(contents));
  } catch {
    return undefined;
  }
  if (parsed.version === STATE_VERSION) return parsed.record;
  throw new OperatorError(
    `the running program keeps state of version ${parsed.version}, and this release knows version ${STATE_VERSION}`,
    'Remove it with the release that attached it.',
  );
}

export function mapNamed(maps: ReadonlyMap<string, BpfMap>, name: string): BpfMap {
  const map = maps.get(name);
  if (!map) throw new Error(`The program has no map ${name}.`);
  return map;
}

/** The map `counts`, summed over the CPUs, by the names of the object's `enum outcome` in lower case. */
export function readOutcomes(objectName: string, maps: ReadonlyMap<string, BpfMap>): Record<string, number> {
  const counts = mapNamed(maps, 'counts');
  const total = (index: number): number =>
    counts.lookupPerCpu(index).reduce((sum, value) => sum + Number(value.readBigUInt64LE()), 0);
  return Object.fromEntries(
    [...typesOf(objectName).enum('outcome')].map(([name, index]) => [name.toLowerCase(), total(index)]),
  );
}
