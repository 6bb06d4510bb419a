// Loads a new generation of the data plane. Nothing is attached yet, and the old one is not disturbed.

import { compile } from '../compile/compile.js';
import { linkSettings } from '../compile/links.js';
import { poolOffsets } from '../compile/pools.js';
import { place } from '../compile/slots.js';
import type { Topology } from '../compile/topology.js';
import type { Config } from '../config/index.js';
import type { BpfMap } from '../kernel/bpf-map.js';
import type { BpfObject } from '../kernel/bpf-object.js';
import { Balancer, openMaps, type BalancerLink } from './balancer.js';
import { fillMaps, setConstants, sizeMaps } from './fill.js';
import { PROGRAM_NAME } from './find.js';
import { encodeManifest, type Manifest } from './manifest.js';
import { featureBit, openObject } from './objects.js';
import { refreshPools } from './pools.js';
import { adoptState, inheritState } from './state.js';
import type { SurveyedLink } from './survey.js';

const MAGLEV_ROW_LENGTH = 4;

export interface Blueprint {
  readonly manifest: Manifest;
  readonly config: Config;
  readonly topology: Omit<Topology, 'links'> & { readonly links: readonly SurveyedLink[] };
}

/** The caller closes the result. */
export function loadBalancer({ manifest, config, topology }: Blueprint, previous?: Balancer): Balancer {
  const { tableSize } = manifest;
  const services = place(config, manifest.slots);
  const compiled = compile({
    services,
    topology,
    tableSize,
    secret: Buffer.from(manifest.secret, 'hex'),
    featureBit,
  });
  const record = encodeManifest(manifest);

  const createMaps = (object: BpfObject): void => {
    sizeMaps(object, compiled.maps);
    object.setMaxEntries('manifest', record.pages);
    object.setMaxEntries(
      'maglev',
      Math.ceil(poolOffsets(services)[services.length] / MAGLEV_ROW_LENGTH) || 1,
    );
    adoptState(object, { services, features: compiled.features, tableSize }, previous);
  };

  // Each link gets a program of its own, with that link's constants, and all share the first one's maps.
  const links: BalancerLink[] = [];
  let maps = new Map<string, BpfMap>();
  try {
    for (const link of topology.links) {
      const object = openObject('balancer');
      try {
        setConstants(object, {
          ...compiled.constants,
          settings: { ...compiled.settings, ...linkSettings(link) },
        });
        if (links.length === 0) createMaps(object);
        for (const map of maps.values()) if (!map.name.includes('.')) object.reuseMap(map.name, map);
        object.load();

        const { slot, ifindex, name, implicit, native } = link;
        const program = object.program(PROGRAM_NAME);
        links.push({ slot, ifindex, name, implicit, mode: native ? 'native' : 'generic', program });
        if (links.length > 1) continue;
        maps = openMaps(program);
        fillMaps(object, compiled.maps);
      } finally {
        object.close();
      }
    }

    const balancer = new Balancer(manifest, links, maps, config);
    balancer.map('manifest').fill(record.contents);
    if (previous) inheritState(balancer, previous);
    refreshPools(balancer);
    return balancer;
  } catch (error) {
    new Balancer(manifest, links, maps).close();
    throw error;
  }
}
