// What a running balancer holds must open in every later release. state-vN.json is that of version N,
// and never changes: a new layout gets a new STATE_VERSION, a migration and a file of its own.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { Balancer } from '../../src/balancer/balancer.js';
import { decodeManifest, STATE_VERSION } from '../../src/balancer/manifest.js';
import { layouts } from '../../src/balancer/layouts.js';

const stored = (version) =>
  JSON.parse(readFileSync(new URL(`state-v${version}.json`, import.meta.url), 'utf8'));

describe('the state of an attached balancer', () => {
  it('has the layouts of its version', () => {
    const { structs, enums } = stored(STATE_VERSION);
    for (const [name, expected] of Object.entries(structs)) {
      const { size, fields } = layouts().describe(name);
      assert.deepEqual(
        [size, ...fields.map(({ name, offset, type }) => `${name} ${offset} ${type}`)],
        expected,
        name,
      );
    }
    // Counters may be appended.
    for (const [name, expected] of Object.entries(enums)) {
      assert.deepEqual([...layouts().enum(name).keys()].slice(0, expected.length), expected);
    }
  });

  it('has the layouts of version 1 in the maps that an upgrade shares with it', () => {
    const [first, current] = [stored(1).structs, stored(STATE_VERSION).structs];
    // Names may change, and fields may come into unions and padding.
    const shape = (fields) => fields.slice(1).map((field) => field.replace(/^\w+ /, ''));
    for (const name of [
      'service_counters',
      'server_counters',
      'service_state',
      'runtime',
      'moved_hop',
      'trace_record',
      'server',
    ]) {
      assert.equal(current[name][0], first[name][0], name);
      const kept = shape(current[name]).filter((field) => shape(first[name]).includes(field));
      assert.deepEqual(kept, shape(first[name]), name);
    }
  });

  it('opens from a manifest of version 1', () => {
    const balancer = new Balancer(
      decodeManifest(Buffer.from(JSON.stringify(stored(1).manifest))),
      [],
      new Map(),
    );
    const [{ slot, service, servers }] = balancer.services;
    assert.deepEqual([slot, service.name, service.forward, service.retry.mode], [1, 'web', 'l2', 'auto']);
    assert.equal(service.cidConfigs[0].key.toString('hex'), '00'.repeat(16));
    assert.deepEqual(
      servers.map(({ id, server }) => [id, server.address, server.weight]),
      [[0x10001, '192.0.2.21', 2]],
    );
  });
});
