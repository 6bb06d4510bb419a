// The constants and maps of bpf/cid/decode.h.

import { CONFIG_ID_BITS, type CidConfig, type CidEncoding } from '../../quic/cid/config.js';
import { contentsOf, type MapContents } from '../contents.js';
import { buildCuckooTable, type KeyedEntry } from '../cuckoo.js';
import type { PlacedService } from '../slots.js';
import { aesTables, decryptionKeys, encryptionKeys } from './aes.js';
import { fourPassDraft11Recipe } from './four-pass-draft11.js';
import { fourPassRecipe } from './four-pass.js';
import { bitMask, BODY_BIT_OFFSET, type Recipe } from './recipe.js';
import { threePassRecipe } from './three-pass.js';

export interface CidTables {
  /** For each service: the index in `cid_configs` for each value of `first octet >> config_shift`. */
  readonly selectors: readonly { config_shift: number; cid_configs: number[] }[];
  readonly constants: { cid_settings: object; aes_tables: object };
  readonly maps: { cid_configs: MapContents; sids: MapContents };
}

const RECIPES: Record<CidEncoding, (config: CidConfig) => Recipe> = {
  clear: () => ({ sidBitOffset: BODY_BIT_OFFSET }),
  'single-pass': () => ({ sidBitOffset: BODY_BIT_OFFSET, singlePass: true }),
  'four-pass': fourPassRecipe,
  'four-pass-draft11': fourPassDraft11Recipe,
  'three-pass': threePassRecipe,
  'mvfst-v1': () => ({ sidBitOffset: 2 }),
};

const CID_START = 16;
const SID_KEY_LENGTH = 24;

export function compileCids(services: readonly PlacedService[]): CidTables {
  // Entry 0 is for a first octet that picks no config, and looks no further than that octet.
  const configs = new Map<number, object>([[0, { cid_length: 1 }]]);
  const recipes: Recipe[] = [];
  const keyed: KeyedEntry[] = [];

  const selectors = services.map(({ service, servers }) => {
    const indexes: number[] = [];
    for (const config of service.cidConfigs) {
      const recipe = RECIPES[config.encoding](config);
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
  const has_single_pass = recipes.some((recipe) => recipe.singlePass);
  const has_feistel = recipes.some((recipe) => recipe.feistel);
  return {
    selectors,
    constants: {
      cid_settings: { sid_seed: sids.seed, sid_mask: sids.mask, has_single_pass, has_feistel },
      aes_tables: has_single_pass || has_feistel ? aesTables() : {},
    },
    maps: { cid_configs: contentsOf('cid_config', configs), sids },
  };
}

function configRecord({ key, sidLength, nonceLength }: CidConfig, recipe: Recipe): object {
  const { singlePass, feistel, sidBitOffset } = recipe;
  return {
    cid_length: 1 + sidLength + nonceLength,
    single_pass: singlePass,
    feistel_passes: feistel?.tweaks.length,
    halves: feistel?.halves.map(({ offset, mask }) => ({ offset: CID_START + offset, mask })),
    tweaks: feistel?.tweaks,
    round_keys: key && (singlePass ? decryptionKeys(key) : encryptionKeys(key)),
    sid_offset: CID_START + (sidBitOffset >> 3),
    sid_mask: bitMask(SID_KEY_LENGTH, sidBitOffset & 7, 8 * sidLength),
  };
}

/** The key is the SID as it lies in the CID, which need not be on an octet boundary. */
function sidEntry(sid: Buffer, { sidBitOffset }: Recipe, configIndex: number, server: number): KeyedEntry {
  const key = Buffer.alloc(SID_KEY_LENGTH);
  const shift = sidBitOffset & 7;
  sid.forEach((octet, index) => {
    key[index] |= octet >> shift;
    key[index + 1] = octet << (8 - shift);
  });
  key.writeUInt32LE(configIndex, SID_KEY_LENGTH - 4);
  return {
    key: [key.readBigUInt64LE(0), key.readBigUInt64LE(8), key.readBigUInt64LE(16)],
    value: { key, server },
  };
}
