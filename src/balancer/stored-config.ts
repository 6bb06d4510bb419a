// The configuration as a manifest holds it. Access rules lie beside it, packed and each list once.

import { toConfJson, type Config, type PrefixList, type Service } from '../config/index.js';
import { configFrom } from '../config/load.js';
import { discoveredIn, withDiscovered, type Discovered } from '../config/service/lookups.js';
import { oncePer } from '../config/values/once.js';
import { withoutAccess } from '../config/write/to-conf-json.js';

export interface StoredAccess {
  readonly lists: readonly PrefixList[];
  /** For each service, where its rules are in `lists`. */
  readonly services: readonly { readonly allow?: number; readonly deny?: number }[];
}

export interface StoredConfig {
  /** In the form of conf.json, keys included. */
  readonly config: object;
  /** Absent if no service has rules. */
  readonly access?: StoredAccess;
  /** The servers found in DNS. Absent if no service has a name to look up. */
  readonly discovered?: Discovered;
}

/** What this process has stored it need not read again, which would take long for a large configuration. */
const originals = new WeakMap<StoredConfig['config'], Config>();

/** Defaults are spelt out, so that a release with other defaults still reads what is running. */
const EXPLICIT = { explicit: true };

const storeService = oncePer((service: Service): unknown => {
  const { services } = toConfJson(withoutAccess({ tableSize: 0, services: [service] }), EXPLICIT);
  return (services as unknown[])[0];
});

export function storeConfig(config: Config): StoredConfig {
  const lists: PrefixList[] = [];
  const indexOf = (list?: PrefixList): number | undefined => {
    const index = list && lists.findIndex(({ packed }) => packed === list.packed);
    return list && index === -1 ? lists.push(list) - 1 : index;
  };
  const services = config.services.map(({ access }) => ({
    allow: indexOf(access?.allow),
    deny: indexOf(access?.deny),
  }));
  const json = {
    ...toConfJson({ ...config, services: [] }, EXPLICIT),
    services: config.services.map(storeService),
  };
  originals.set(json, config);
  return {
    config: json,
    ...(lists.length > 0 && { access: { lists, services } }),
    discovered: discoveredIn(config),
  };
}

export function restoreConfig({ config: json, access, discovered }: StoredConfig): Config {
  const original = originals.get(json);
  if (original) return original;
  const config = withDiscovered(configFrom(json, 'the attached configuration'), discovered);
  if (!access) return config;
  const services = config.services.map((service, index) => {
    const rules = Object.entries(access.services[index]).filter(([, at]) => at !== undefined);
    if (rules.length === 0) return service;
    return { ...service, access: Object.fromEntries(rules.map(([name, at]) => [name, access.lists[at]])) };
  });
  return { ...config, services };
}
