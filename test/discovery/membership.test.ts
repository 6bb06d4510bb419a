// Which servers a service has after a series of answers.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { withNews } from '../../src/balancer/discovery/membership.js';
import { usabilityCheck } from '../../src/balancer/discovery/usable.js';
import { lookupWarnings } from '../../src/balancer/discovery/warnings.js';
import { restoreConfig, storeConfig } from '../../src/balancer/stored-config.js';
import { FULL_SHARE } from '../../src/compile/maglev.js';
import { acceptingIn, buildPool, poolsOf } from '../../src/compile/pools.js';
import { assignSlots, withSlots } from '../../src/compile/slots.js';
import { LIMITS } from '../../src/config/limits.js';
import type { Config } from '../../src/config/model.js';
import { parse, withService } from '../config/helpers.js';

const HOST = '192.0.2.3';
const cid_configs = [{ conf_id: 0, sid_len: 1, nonce_len: 6 }];
const configOf = (servers: object[], rest = {}, top = {}) =>
  parse(withService({ name: 'web', cid_configs, servers, ...rest }, top)).config;
const byAddress = configOf([{ address: 'pool', sid: 'address' }]);

/** `answers` has, by domain, a list of addresses or targets, or the text of a failure. */
function after(config: Config, answers: object, { idle = false, now = 0 } = {}): Config {
  return withNews(config, {
    outcomeOf: (_, { domain }) => {
      const answer = answers[domain];
      if (typeof answer === 'string') return { failure: answer };
      return answer && { targets: answer.map((each) => (each.address ? each : { address: each })) };
    },
    whyUnusable: usabilityCheck(config, new Set([HOST])),
    isIdle: () => idle,
    now: new Date(now),
  });
}

const names = ({ services }: Config) =>
  services[0].servers.map(({ name, leaving }) => (leaving ? `(${name})` : name)).join(' ');
const warnings = ({ services }: Config) => lookupWarnings(services[0]);

/** The server for each entry of the Maglev table. */
function hashOf(config: Config): string[] {
  const [slotted] = withSlots(config, assignSlots(config, [], 1));
  const bySlot = new Map(slotted.servers.map(({ slot, server }) => [slot, server.name]));
  return Array.from(
    buildPool(slotted, ({ server }) => (server.down ? 0 : FULL_SHARE)),
    (slot) => bySlot.get(slot)!,
  );
}

describe('the servers of a lookup', () => {
  const two = after(byAddress, { pool: ['192.0.2.22', '192.0.2.21'] });

  it('drains one that leaves, takes it back if it returns, and removes it once idle', () => {
    const shrunk = after(two, { pool: ['192.0.2.22'] }, { idle: true });
    assert.equal(names(shrunk), '(192.0.2.21) 192.0.2.22');
    assert.deepEqual(new Set(hashOf(shrunk)), new Set(['192.0.2.22']));
    assert.equal(names(after(shrunk, {})), names(shrunk));
    assert.deepEqual(after(shrunk, { pool: ['192.0.2.21', '192.0.2.22'] }, { idle: true }), two);
    assert.equal(names(after(shrunk, {}, { idle: true })), '192.0.2.22');
  });

  it('keeps the last good set through failures, and since when', () => {
    const failing = after(
      after(two, { pool: 'silence' }, { now: 1000 }),
      { pool: 'SERVFAIL' },
      { now: 9000 },
    );
    assert.equal(names(failing), names(two));
    assert.deepEqual(warnings(failing), ['pool of web keeps its last good servers: SERVFAIL']);
    assert.equal(failing.services[0].lookups![0].found!.failure!.since, new Date(1000).toISOString());
    assert.deepEqual(after(failing, { pool: ['192.0.2.21', '192.0.2.22'] }), two);
  });

  it('names a clash and leaves the newcomer out, until the owner of the ID is removed', () => {
    const owner = after(byAddress, { pool: ['203.0.113.21'] });
    const clashing = after(owner, { pool: ['198.51.100.21', '203.0.113.21'] });
    assert.equal(names(clashing), '203.0.113.21');
    assert.deepEqual(warnings(clashing), [
      'pool of web leaves out 198.51.100.21: its server ID 15 in config 0 is also that of 203.0.113.21',
    ]);
    const leaving = after(clashing, { pool: ['198.51.100.21'] });
    assert.equal(names(leaving), '(203.0.113.21)');
    assert.equal(names(after(leaving, {}, { idle: true })), '198.51.100.21');
  });

  it('lets the file overrule DNS, and a server move between names without leaving', () => {
    const config = configOf([
      { address: 'blue' },
      { address: 'green' },
      { address: '192.0.2.21:443', weight: 9 },
    ]);
    const before = after(config, { blue: ['192.0.2.21', '192.0.2.22', '192.0.2.23'], green: ['192.0.2.24'] });
    const moved = after(before, { blue: ['192.0.2.23'], green: ['192.0.2.22', '192.0.2.24'] });
    assert.equal(names(moved), '192.0.2.21:443 192.0.2.23 192.0.2.22 192.0.2.24');
    assert.deepEqual(warnings(moved), []);
  });

  it("takes SRV's weights, and its worse priorities as tiers", () => {
    const record = (n, priority, weight) => ({ address: `192.0.2.${n}`, port: 8443, priority, weight });
    const config = after(configOf([{ srv: 'pool' }]), {
      pool: [record(21, 5, 0), record(22, 5, 30), record(23, 9, 2)],
    });
    const roles = ({ services }) => services[0].servers.map(({ weight, tier = 0 }) => `${weight} ${tier}`);
    assert.deepEqual(roles(config), ['1 0', '30 0', '2 1']);
    assert.equal(roles(after(config, { pool: [record(23, 9, 2)] }))[2], '2 0');
  });

  it('gives all connections to the best priority that has a healthy server, and to a backup last', () => {
    const pool = [10, 20, 30].map((priority) => ({ address: `192.0.2.1${priority}`, port: 8443, priority }));
    const config = after(configOf([{ address: '192.0.2.40', backup: true }, { srv: 'pool' }]), { pool });
    const [slotted] = withSlots(config, assignSlots(config, [], 1));
    const number = ({ server }) => Number(server.address.slice(-2));
    const takers = (failed: number[]) =>
      acceptingIn(poolsOf(slotted)[0], (each) => ({
        drained: false,
        failures: Number(failed.includes(number(each))),
      })).map(number);
    assert.deepEqual([[], [10], [10, 20], [10, 20, 30], [10, 20, 30, 40]].map(takers), [
      [10],
      [20],
      [30],
      [40],
      [10],
    ]);
  });

  it('leaves out what the file could not list, and keeps its servers if nothing else is named', () => {
    const unusable: [target: unknown, why: RegExp, service?: object][] = [
      ['0.0.0.0', /no single host/],
      ['ff02::1', /no single host/],
      ['fe80::1', /link-local/],
      ['192.0.2.10', /service's own address/],
      ['203.0.113.9', /nat_source/],
      [HOST, /would loop/, { listen: ':443' }],
      [HOST, /cannot reach this host/, { forward: 'l2' }],
      [{ address: '192.0.2.22', port: 8443 }, /cannot change the port/, { forward: 'l2' }],
    ];
    for (const [target, why, service] of unusable) {
      const config = configOf([{ address: 'pool' }], service, { nat_source: '203.0.113.0/28' });
      const mixed = after(config, { pool: ['192.0.2.21', target] });
      for (const each of [mixed, after(mixed, { pool: [target] })]) {
        assert.equal(names(each), '192.0.2.21');
        assert.match(warnings(each)[0], why);
      }
    }
  });

  it("refuses an answer that would pass the balancer's limit", () => {
    const [service] = two.services;
    const full = {
      ...service,
      lookups: undefined,
      servers: Array(LIMITS.servers - 3).fill(service.servers[0]),
    };
    const crowded = { ...two, services: [service, full] };
    assert.deepEqual(warnings(after(crowded, { pool: ['192.0.2.23'] })), []);
    const refused = after(crowded, { pool: ['192.0.2.23', '192.0.2.24'] });
    assert.equal(names(refused), names(two));
    assert.match(warnings(refused)[0], /past the limit of 20,480 servers/);
  });

  it('is all in the stored configuration', () => {
    const config = after(after(two, { pool: ['192.0.2.22', '203.0.113.22'] }), { pool: 'silence' });
    assert.deepEqual(restoreConfig(JSON.parse(JSON.stringify(storeConfig(config)))), config);
  });

  it('hashes alike on balancers with the same answer, whatever its order and their past', () => {
    const all = Array.from({ length: 200 }, (_, n) => `2001:db8::${n + 1}`);
    const answer = fc.shuffledSubarray(all, { minLength: 1, maxLength: 160 });
    const config = configOf([{ address: 'pool' }]);
    fc.assert(
      fc.property(answer, (pool) => {
        const veteran = after(after(config, { pool: all }), { pool });
        assert.ok(hashOf(veteran).join() === hashOf(after(config, { pool: pool.toReversed() })).join());
      }),
      { numRuns: 10 },
    );
  });
});
