// Compiles a plan into the octets that the kernel is to hold, whether in a new program or under the running one.

import { createHash } from 'node:crypto';
import { compile, type Compiled } from '../../compile/compile.js';
import type { MapContents } from '../../compile/contents.js';
import { linkSettings } from '../../compile/links.js';
import { withSlots, type SlottedService } from '../../compile/slots.js';
import { padded } from '../../kernel/bpf/map.js';
import { readObject } from '../../loader/objects.js';
import { featureBit, layouts } from '../layouts.js';
import { encodeManifest } from '../manifest.js';
import type { InstallPlan } from './plan.js';

/** The entries of a banked map, end to end. */
export interface Image {
  readonly stride: number;
  readonly octets: Buffer;
}

export interface Build extends InstallPlan {
  readonly services: readonly SlottedService[];
  readonly compiled: Compiled;
  /** For the program of each of `topology.links`, by name. */
  readonly constants: readonly ReadonlyMap<string, Buffer>[];
  readonly images: ReadonlyMap<string, Image>;
  readonly manifestText: Buffer;
  /** Of all that only a new program can change: its code, its constants and the state tables' sizes. */
  readonly programDigest: Buffer;
}

export function build(plan: InstallPlan): Build {
  const { manifest, config, topology } = plan;
  const services = withSlots(config, manifest.slots);
  const compiled = compile({
    services,
    topology,
    tableSize: manifest.tableSize,
    listenAddresses: manifest.listenAddresses ?? [],
    natSources: config.natSources,
    secret: Buffer.from(manifest.secret, 'hex'),
    featureBit,
    keptRecords: plan.keptRecords,
    hasSpliced: manifest.hasSpliced,
  });
  const constants = topology.links.map((link) =>
    encodeConstants({ ...compiled.constants, settings: { ...compiled.settings, ...linkSettings(link) } }),
  );
  const digest = createHash('sha256')
    .update(readObject('balancer'))
    .update(JSON.stringify([compiled.tables, topology.links.map(({ multiBuffer }) => multiBuffer)]));
  for (const octets of constants.flatMap((each) => [...each.values()])) digest.update(octets);
  return {
    ...plan,
    services,
    compiled,
    constants,
    images: new Map(Object.entries(compiled.maps).map(([name, contents]) => [name, imageOf(contents)])),
    manifestText: encodeManifest(manifest),
    programDigest: digest.digest(),
  };
}

function encodeConstants(values: Readonly<Record<string, object | number>>): Map<string, Buffer> {
  return new Map(
    Object.entries(values).map(([name, value]) => [name, layouts().variable(name).encode(value)]),
  );
}

function imageOf({ struct, size, entries, raw }: MapContents): Image {
  const layout = layouts().struct(struct);
  const stride = padded(layout.size);
  const octets = Buffer.alloc(size * stride);
  raw?.copy(octets);
  for (const [index, value] of entries) layout.write(octets, index * stride, value);
  return { stride, octets };
}
