import assert from 'node:assert/strict';
import { FULL_SHARE } from '../../src/compile/maglev.js';
import { buildPool } from '../../src/compile/pools.js';
import { assignSlots, withSlots } from '../../src/compile/slots.js';
import { parseConfig } from '../../src/config/index.js';

describe('the hash, when servers change', () => {
  const addresses = Array.from({ length: 10 }, (_, index) => `192.0.2.${21 + index}`);

  /** The address that each hash leads to, on a balancer that has seen no other configuration. */
  function table(listed, shares = {}) {
    const services = [{ listen: '203.0.113.10:443', servers: listed.map((address) => ({ address })) }];
    const { config } = parseConfig(JSON.stringify({ services }));
    const [placed] = withSlots(config, assignSlots(config, [], 1));
    const bySlot = new Map(placed.servers.map(({ slot, server }) => [slot, server.address]));
    const pool = buildPool(placed, ({ server }) => shares[server.address] ?? FULL_SHARE);
    return Array.from(pool, (slot) => bySlot.get(slot));
  }

  it('moves at most 12% of hashes when any one of ten is removed or fails', () => {
    const before = table(addresses);
    for (const gone of addresses) {
      const after = table(addresses.filter((address) => address !== gone));
      const moved = after.filter((address, index) => address !== before[index]).length / before.length;
      assert.ok(moved > 0.099 && moved <= 0.12, `without ${gone}: ${moved}`);
      assert.deepEqual(table(addresses, { [gone]: 0 }), after);
    }
  });

  it('moves hashes only to a server that gains its share, and at an even pace', () => {
    const [gaining] = addresses;
    let before = table(addresses, { [gaining]: 1 });
    for (let share = 2; share <= FULL_SHARE; share++) {
      const after = table(addresses, { [gaining]: share });
      const moved = after.filter((address, index) => address !== before[index]);
      assert.deepEqual([...new Set(moved)], [gaining]);
      const part = after.filter((address) => address === gaining).length / after.length;
      assert.ok(Math.abs(part - (0.1 * share) / FULL_SHARE) < 0.005, `${part} at ${share}`);
      before = after;
    }
    assert.deepEqual(before, table(addresses));
  });

  it('moves none when they are listed in another order', () => {
    assert.deepEqual(table(addresses.toReversed()), table(addresses));
  });
});
