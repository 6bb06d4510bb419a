import assert from 'node:assert/strict';
import { readPrefix } from '../../src/config/values/readers.js';
import { Allocation } from '../../src/kubernetes/addresses/allocation.js';
import { holderOf, ownedAddresses } from '../../src/kubernetes/addresses/ownership.js';
import { Pool } from '../../src/kubernetes/addresses/pool.js';
import { service } from './objects.js';

const poolOf = (...prefixes: string[]) => new Pool(prefixes.map(readPrefix));
const POOL = poolOf('192.0.2.64/31', '2001:db8::100/127');
const [FIRST, SECOND] = ['192.0.2.64', '192.0.2.65'];

/** `truth` has the cluster's claims, and `seen` the copy that this controller has. `live` is what a fresh read gives. */
async function round(
  services,
  truth = new Map(),
  { seen = new Map(truth), live = services, pool = POOL } = {},
) {
  const claims = {
    all: [...seen].map(([address, holder]) => ({ address, holder })),
    take: async (address, holder) => truth.get(address) ?? truth.set(address, holder).get(address),
    release: async ({ address }) => void truth.delete(address),
  };
  const allocation = new Allocation(services, claims, pool);
  await allocation.tidy(async (_, name) => live.find(({ metadata }) => metadata.name === name));
  const assignments = await Promise.all(services.map((each) => allocation.assign(each)));
  return assignments.map(({ addresses, problem }) =>
    [...addresses, ...(problem ? [problem.message] : [])].join(' '),
  );
}

const showing = (name, address, spec = {}) => service(name, spec, {}, [address]);
const claimed = (...pairs) => new Map(pairs.map(([address, name]) => [address, holderOf(service(name))]));

describe("the Services' addresses", () => {
  it('come from the pool in order, without those that a subnet may reserve', () => {
    const pool = poolOf('192.0.2.254/31', '198.51.100.0/31', '203.0.113.0', '2001:db8::/127');
    assert.deepEqual(
      [...pool.addresses(4), ...pool.addresses(6)],
      ['192.0.2.254', '198.51.100.1', '203.0.113.0', '2001:db8::1'],
    );
  });

  it('go to the oldest first, but not one that a younger Service asks for', async () => {
    const services = [service('a'), service('b', { loadBalancerIP: FIRST }), service('c')];
    assert.deepEqual(await round(services), [SECOND, FIRST, 'the pool has no free IPv4 address']);
  });

  it("come in both families, in the Service's order, or in one if that will do", async () => {
    const dual = (ipFamilyPolicy, annotations?) => [
      service('a', { ipFamilies: ['IPv6', 'IPv4'], ipFamilyPolicy }, annotations),
    ];
    assert.deepEqual(await round(dual('RequireDualStack', { addresses: `${SECOND}, 2001:DB8::0101` })), [
      `2001:db8::101 ${SECOND}`,
    ]);
    const pool = poolOf(FIRST);
    assert.deepEqual(await round(dual('PreferDualStack'), new Map(), { pool }), [FIRST]);
    assert.deepEqual(await round(dual('RequireDualStack'), new Map(), { pool }), [
      `${FIRST} the pool has no free IPv6 address`,
    ]);
  });

  it('stay when the Service asks for one that it cannot have', async () => {
    const answers = {
      [SECOND]: `another Service has ${SECOND}`,
      '192.0.2.1': '192.0.2.1 is not in the pool',
      '2001:db8::100': 'spec.loadBalancerIP: 2001:db8::100 is IPv6, which the Service lacks',
      web: 'spec.loadBalancerIP: "web" is not an IP address',
    };
    for (const [loadBalancerIP, cause] of Object.entries(answers)) {
      const services = [showing('a', FIRST, { loadBalancerIP }), showing('b', SECOND)];
      assert.deepEqual(await round(services, claimed([FIRST, 'a'], [SECOND, 'b'])), [
        `${FIRST} ${cause}`,
        SECOND,
      ]);
    }
  });

  it('move when asked, and the old one is released only once the status has changed', async () => {
    const truth = claimed([FIRST, 'a']);
    for (let tries = 0; tries < 2; tries++)
      assert.deepEqual(await round([showing('a', FIRST, { loadBalancerIP: SECOND })], truth), [SECOND]);
    assert.deepEqual([...truth.keys()], [FIRST, SECOND]);
    await round([showing('a', SECOND, { loadBalancerIP: SECOND })], truth);
    assert.deepEqual([...truth.keys()], [SECOND]);
  });

  it('stay when the pool shrinks, and when the claims are lost', async () => {
    assert.deepEqual(await round([showing('a', '192.0.2.9')], claimed(['192.0.2.9', 'a'])), ['192.0.2.9']);
    assert.deepEqual(await round([service('a'), showing('b', FIRST)]), [SECOND, FIRST]);
  });

  it('are not given twice by a controller whose copies are stale', async () => {
    assert.deepEqual(await round([service('b')], claimed([FIRST, 'a']), { seen: new Map() }), [SECOND]);
    const live = [showing('a', FIRST), service('b')];
    assert.deepEqual(await round([service('b')], claimed([FIRST, 'a']), { live }), [SECOND]);
  });

  it('are found again after a stop between the claim and the status', async () => {
    assert.deepEqual(await round([service('a')], claimed([SECOND, 'a'])), [SECOND]);
  });

  it('are freed when the Service goes, or changes its type', async () => {
    const live = [service('a', { type: 'ClusterIP' })];
    assert.deepEqual(
      await round([service('c'), service('d')], claimed([FIRST, 'a'], [SECOND, 'b']), { live }),
      [FIRST, SECOND],
    );
  });

  it('cannot be taken by a status that shows them', () => {
    const services = [showing('thief', FIRST), showing('a', FIRST), showing('stray', '192.0.2.1')];
    assert.deepEqual([...ownedAddresses(services, claimed([FIRST, 'a']), POOL).values()], [[], [FIRST], []]);
    assert.deepEqual([...ownedAddresses(services, new Map(), POOL).values()], [[FIRST], [], []]);
  });
});
