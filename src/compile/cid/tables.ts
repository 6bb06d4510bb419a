// The constants and maps of bpf/lib/cid/decode.h.

import { CONFIG_ID_BITS, routableLength, type CidConfig } from '../../quic/cid/config.js';
import { contentsOf, type MapContents } from '../contents.js';
import { buildCuckooTable, type KeyedEntry } from '../cuckoo.js';
import type { SlottedService } from '../slots.js';
import { aesTables, decryptionKeys, encryptionKeys } from './aes.js';
import { bitMask, type Recipe, recipeFor } from './recipe.js';

export interface CidTables {
  /** For each service: the index in `cid_configs` for each value of `first octet >> config_shift`. */
  readonly selectors: readonly { config_shift: number; cid_configs: number[] }[];
  readonly constants: { cid_settings: object; aes_tables: object };
  readonly maps: { cid_configs: MapContents; sids: MapContents };
}

const CID_START = 16;
const SID_KEY_LENGTH = 24;

export function compileCids(services: readonly SlottedService[]): CidTables {
  const configs = new Map<number, object>();
  const recipes: Recipe[] = [];
  const keyed: KeyedEntry[] = [];

  const selectors = services.map(({ service, servers }) => {
    const indexes: number[] = [];
    for (const config of service.cidConfigs) {
      const recipe = recipeFor(config);
      const index = recipes.push(recipe);
      indexes[config.id] = index;
      configs.set(index, configRecord(config, recipe));
      for (const { server, slot } of servers) {
        for (const { configId, sid } of server.sids) {
          if (configId === config.id) keyed.push(sidEntry(sid, recipe, index, slot));
        }
      }
    }
    return { config_shift: 8 - CONFIG_ID_BITS[service.cidFormat], cid_configs: indexes };
  });

  const sids = buildCuckooTable('sid_entry', keyed);
  for (const [index, record] of configs)
    configs.set(index, { ...record, bucket_mask: sids.mask, bucket_seed: sids.seed });
  // Entry 0 is for a first octet that picks no config, and looks no further than that octet.
  configs.set(0, { cid_length: 1 });
  const has_single_pass = recipes.some((recipe) => recipe.singlePass);
  const has_feistel = recipes.some((recipe) => recipe.feistel);
  return {
    selectors,
    constants: {
      cid_settings: { has_single_pass, has_feistel },
      aes_tables: has_single_pass || has_feistel ? aesTables() : {},
    },
    maps: { cid_configs: contentsOf('cid_config', configs), sids },
  };
}

function configRecord(config: CidConfig, recipe: Recipe): object {
  const { key, sidLength } = config;
  const { singlePass, feistel, sidBitOffset } = recipe;
  return {
    cid_length: routableLength(config),
    single_pass: singlePass,
    feistel_passes: feistel?.tweaks.length,
    halves: feistel?.halves.map(({ offset, mask }) => ({ offset: CID_START + offset, mask })),
    tweaks: feistel?.tweaks,
    round_keys: key && (singlePass ? decryptionKeys(key) : encryptionKeys(key)),
    sid_offset: CID_START + (sidBitOffset >> 3),
    sid_mask: bitMask(SID_KEY_LENGTH, sidBitOffset & 7, 8 * sidLength),
  };
}

/** Writes an SID into zeros, as it lies in a CID: which need not be on an octet boundary. */
export function writeSid(target: Buffer, bitOffset: number, sid: Buffer): void {
  const [start, shift] = [bitOffset >> 3, bitOffset & 7];
  sid.forEach((octet, index) => {
    target[start + index] |= octet >> shift;
    target[start + index + 1] = octet << (8 - shift);
  });
}

function sidEntry(sid: Buffer, { sidBitOffset }: Recipe, configIndex: number, server: number): KeyedEntry {
  const key = Buffer.alloc(SID_KEY_LENGTH);
  writeSid(key, sidBitOffset & 7, sid);
  key.writeUInt32LE(configIndex, SID_KEY_LENGTH - 4);
  return {
    key: [key.readBigUInt64LE(0), key.readBigUInt64LE(8), key.readBigUInt64LE(16)],
    value: { key, server },
  };
}
