// What a joined server holds must open in every later release. join-state-vN.json is that of version N of
// src/server/record.ts, and never changes: a new layout gets a new version, a migration and a file of its own.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { parseConfig } from '../../src/config/index.js';
import { typesOf } from '../../src/loader/objects.js';
import { STATE_MAPS } from '../../src/server/join/load.js';
import { planJoin } from '../../src/server/join/plan.js';
import { STATE_VERSION } from '../../src/server/record.js';

const stored = JSON.parse(
  readFileSync(new URL(`join-state-v${STATE_VERSION}.json`, import.meta.url), 'utf8'),
);

describe('the state of a joined server', () => {
  it('has the maps and the layouts of its version', () => {
    const btf = typesOf('join');
    assert.deepEqual(STATE_MAPS, stored.maps);
    for (const [name, expected] of Object.entries(stored.structs)) {
      const { size, fields } = btf.describe(name);
      assert.deepEqual(
        [size, ...fields.map(({ name, offset, type }) => `${name} ${offset} ${type}`)],
        expected,
        name,
      );
    }
    // Counters may be appended.
    for (const [name, expected] of Object.entries<string[]>(stored.enums))
      assert.deepEqual([...btf.enum(name).keys()].slice(0, expected.length), expected);
  });

  it('has the record of its version, with the same id for a service, and no key', () => {
    const { config } = parseConfig(JSON.stringify(stored.config));
    const selected = config.services.map((service) => ({ service, server: service.servers[0] }));
    const { plan } = planJoin(selected, config.tableSize, stored.host);
    assert.deepEqual(JSON.parse(JSON.stringify(plan)), stored.record);
  });
});
