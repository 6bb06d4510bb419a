// Reloads that leave each server's address and port alone, and so excuse no failure.
import { randomBytes } from 'node:crypto';
import { resizeExcuse } from '../excuses.js';
import { now } from '../ledger.js';
import type { Change } from '../parts.js';
import { reload, SERVICE } from '../site.js';

const EDITS_PER_RELOAD = 5;
const MAX_TABLE_SIZE = 1 << 21;

/** Sets a field that is absent, and removes one that is present. */
function toggle(object: object, field: string, value: unknown): void {
  if (field in object) delete object[field];
  else object[field] = value;
}

/** The same for the entry of a list that follows its first `length`. */
function toggleEntry(list: unknown[], length: number, entry: unknown): void {
  if (list.splice(length).length === 0) list.push(entry);
}

const hex = (length: number) => randomBytes(length).toString('hex');

const EDITS: Record<string, (conf, service) => void> = {
  table_size: (conf) => (conf.table_size = Math.min(MAX_TABLE_SIZE, 2 * (conf.table_size ?? 1 << 19))),
  // So few that the crowd goes through them in seconds, even in a short run.
  nat_ports: (conf) => toggle(conf, 'nat_ports', '20000-29999'),
  nat_source: (conf) => toggle(conf, 'nat_source', true),
  announce: (conf) => toggle(conf, 'announce', { table: 100, withdraw: '100ms' }),
  'another service': (conf, { servers }) =>
    toggleEntry(conf.services, 1, {
      listen: '192.0.2.11:443',
      health: false,
      servers: servers.map(({ address }) => ({ address })),
    }),
  name: (_, service) => toggle(service, 'name', 'web'),
  listen: (_, service) => toggleEntry(service.listen, 2, `${SERVICE[4]}:4433`),
  idle_timeout: (_, service) => toggle(service, 'idle_timeout', '10m'),
  learn_cids: (_, service) => toggle(service, 'learn_cids', { cid_len: 12 }),
  health: (_, service) => toggle(service, 'health', { rise: 1 }),
  retry: (_, service) => toggle(service, 'retry', { keys: [{ seq: 0, key: hex(16), iv: hex(12) }] }),
  cid_configs(_, service) {
    toggle(service, 'cid_configs', [{ conf_id: 5, sid_len: 4, nonce_len: 8, key: hex(16) }]);
    for (const server of service.servers) toggle(server, 'sid', hex(4));
  },
  'order of servers': (_, service) => service.servers.reverse(),
  'names of servers'(_, service) {
    for (const server of service.servers) toggle(server, 'name', `nginx-${hex(4)}`);
  },
};

export default {
  name: 'reloads',
  async run({ site, random, loads }) {
    const edits = random.shuffled(Object.keys(EDITS));
    while (edits.length > 0) {
      const some = edits.splice(0, EDITS_PER_RELOAD);
      for (const name of some) EDITS[name](site.conf, site.conf.services[0]);
      const from = now();
      await reload(site);
      if (some.includes('table_size')) site.ledger.excuse(resizeExcuse({ from, to: now() }, loads));
      site.ledger.note(`reloaded: ${some.join(', ')}`);
    }
  },
} satisfies Change;
