// Loads new programs for a generation. Nothing is attached yet, and the old ones are not disturbed.

import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfObject } from '../../kernel/bpf/object.js';
import { BALANCER_PROGRAM } from '../../loader/interfaces.js';
import { enableMultiBuffer } from '../../loader/multi-buffer.js';
import { openMaps, openObject } from '../../loader/objects.js';
import { Balancer, type BalancerLink } from '../balancer.js';
import type { Build } from './build.js';
import { fillBank } from './fill-bank.js';
import { IMPORT_PROGRAM, Importer } from '../migrate/importer.js';
import { Migration } from '../migrate/migration.js';
import { needsMigration, provideMaps } from './state.js';

type Maps = ReadonlyMap<string, BpfMap>;

export interface Loaded {
  readonly balancer: Balancer;
  /** Present if the tables could not be shared with the previous generation. It has begun, and the swap completes it. */
  readonly migration?: Migration;
}

/** The caller closes both. */
export function loadBalancer(build: Build, previous?: Balancer): Loaded {
  const { manifest, config, topology } = build;

  // Each link gets a program of its own, with that link's constants, and all share the first one's maps.
  const links: BalancerLink[] = [];
  let maps = new Map<string, BpfMap>();
  let migration: Migration | undefined;
  try {
    for (const [index, link] of topology.links.entries()) {
      const program = withInstance(build.constants[index], maps, (object) => {
        if (link.multiBuffer) enableMultiBuffer(object, BALANCER_PROGRAM);
        if (index === 0) provideMaps(object, build, previous);
        object.selectPrograms([BALANCER_PROGRAM]);
        object.setMaxEntries('import_records', 1);
        object.load();
        return object.program(BALANCER_PROGRAM);
      });
      const { slot, ifindex, name, implicit, native } = link;
      links.push({ slot, ifindex, name, implicit, mode: native ? 'native' : 'generic', program });
      if (index === 0) maps = openMaps(program);
    }
    const balancer = new Balancer(manifest, links, maps, config);
    if (previous && needsMigration(build, previous))
      migration = new Migration(loadImporter(build, maps), previous, balancer, topology.ticksPerSecond);
    build.programDigest.copy(balancer.bank.programDigest);
    fillBank(balancer, build, previous);
    balancer.bank.goLive();
    migration?.begin();
    return { balancer, migration };
  } catch (error) {
    migration?.close();
    new Balancer(manifest, links, maps).close();
    throw error;
  }
}

/** With a per-CPU packet of its own, because on older kernels a real packet can interrupt a test run. */
function loadImporter({ constants }: Build, maps: Maps): Importer {
  const shared = new Map([...maps].filter(([name]) => name !== 'packets'));
  return withInstance(constants[0], shared, (object) => {
    object.selectPrograms([IMPORT_PROGRAM]);
    object.load();
    return new Importer(object);
  });
}

function withInstance<T>(
  constants: ReadonlyMap<string, Buffer>,
  shared: Maps,
  load: (object: BpfObject) => T,
): T {
  const object = openObject('balancer');
  try {
    for (const [name, octets] of constants) object.setConstant(name, octets);
    for (const map of shared.values()) if (!map.name.includes('.rodata')) object.reuseMap(map.name, map);
    return load(object);
  } finally {
    object.close();
  }
}
