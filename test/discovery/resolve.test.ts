// From records to targets, and when to ask again. No packet is sent.
import assert from 'node:assert/strict';
import { Poller } from '../../src/agent/discovery/poller.js';
import { LookupFailure } from '../../src/balancer/discovery/question.js';
import { resolve } from '../../src/balancer/discovery/resolve.js';
import { namesToTry, parseResolverSettings } from '../../src/balancer/discovery/resolver-settings.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { parse, serviceOf, withService } from '../config/helpers.js';
import { addresses } from './name-server.js';

const KUBERNETES = 'search shop.svc.cluster.local svc.cluster.local\nnameserver 192.0.2.53\noptions ndots:5';
const srv = (target, port, ttl = 60) => ({ name: 'web', type: 'SRV', ttl, data: { target, port } });
const alias = (name, data, ttl = 60) => ({ name, type: 'CNAME', ttl, data });

/** `failing` lists questions, as in "web AAAA". Every reply holds all the records, whatever was asked. */
async function resolved(
  entry,
  answers,
  {
    resolvConf = '',
    hosts = '',
    failing = [] as string[],
    additionals = [] as never[],
    found = undefined as never,
  } = {},
) {
  const lookup = { ...serviceOf({ servers: [entry] }).lookups![0], found };
  const { targets, ttlSeconds } = await resolve(
    lookup,
    [4, 6],
    parseResolverSettings(resolvConf, hosts),
    async (name, type) => {
      if (failing.includes(`${name} ${type}`)) throw new LookupFailure('SERVFAIL');
      return { answers, additionals };
    },
  );
  return [targets.map(formatEndpoint).join(' '), ttlSeconds];
}

describe("the host's resolver settings", () => {
  it('reads resolv.conf as glibc does', () => {
    const text = `; comment\r\ndomain old.example\nsearch A.example. b.example # c\nnameserver nonsense\n${[1, 2, 3, 4].map((n) => `nameserver 2001:db8::${n}\n`).join('')}options edns0 timeout:99\noptions attempts:0`;
    assert.deepEqual(parseResolverSettings(text, '192.0.2.5 Web web.example\n2001:db8::5 web # x'), {
      nameservers: ['2001:db8::1', '2001:db8::2', '2001:db8::3'],
      search: ['a.example', 'b.example'],
      ndots: 1,
      timeoutMs: 30_000,
      attempts: 1,
      hosts: new Map([
        ['web', ['192.0.2.5', '2001:db8::5']],
        ['web.example', ['192.0.2.5']],
      ]),
    });
  });

  it('orders the search list by ndots, and skips it after a final dot', () => {
    const tried = (name, options = '') =>
      namesToTry(name, parseResolverSettings(`search lan\n${options}`, ''));
    assert.deepEqual(tried('web'), ['web.lan', 'web']);
    assert.deepEqual(tried('web.shop'), ['web.shop', 'web.shop.lan']);
    assert.deepEqual(tried('web.shop', 'options ndots:2'), ['web.shop.lan', 'web.shop']);
    assert.deepEqual(tried('web.'), ['web']);
  });
});

describe('resolving a lookup', () => {
  it('follows aliases, takes the least TTL, and ignores records of other names', async () => {
    const records = [
      alias('web', 'Pool.example', 7),
      ...addresses('pool.example', ['192.0.2.21', '2001:db8:0:0::21'], 30),
      ...addresses('other.example', ['192.0.2.99'], 1),
    ];
    assert.deepEqual(await resolved({ address: 'web:8443' }, records), [
      '192.0.2.21:8443 [2001:db8::21]:8443',
      7,
    ]);
    await assert.rejects(resolved({ address: 'web' }, [alias('web', 'web')]), /loop/);
  });

  it('goes on through the search list after "no such name", but not after a failure', async () => {
    const records = addresses('web.svc.cluster.local', ['192.0.2.21']);
    const options = { resolvConf: KUBERNETES };
    assert.deepEqual(await resolved({ address: 'web' }, records, options), ['192.0.2.21', 1]);
    const failing = ['web.shop.svc.cluster.local A'];
    await assert.rejects(resolved({ address: 'web' }, records, { ...options, failing }), /SERVFAIL/);
  });

  it('puts up with a failure for a family only while it has no server of it', async () => {
    const [records, failing] = [addresses('web', ['192.0.2.21']), ['web AAAA']];
    assert.deepEqual(await resolved({ address: 'web' }, records, { failing }), ['192.0.2.21', 1]);
    const found = { members: [{ address: '2001:db8::21' }] } as never;
    await assert.rejects(resolved({ address: 'web' }, records, { failing, found }), /SERVFAIL/);
  });

  it('takes loopback from /etc/hosts alone', async () => {
    const records = addresses('web', ['127.0.0.1']);
    await assert.rejects(resolved({ address: 'web' }, records), /loopback/);
    assert.deepEqual(await resolved({ address: 'web' }, records, { hosts: '127.0.0.2 web' }), [
      '127.0.0.2',
      5,
    ]);
  });

  it("takes SRV's targets from the reply or asks for them, and is whole or fails", async () => {
    const records = [
      srv('a', 1, 4),
      srv('b', 2),
      srv('gone', 3),
      srv('.', 4),
      ...addresses('b', ['192.0.2.22'], 9),
    ];
    const additionals = addresses('a', ['192.0.2.21'], 9) as never[];
    assert.deepEqual(await resolved({ srv: 'web' }, records, { additionals, failing: ['a A'] }), [
      '192.0.2.21:1 192.0.2.22:2',
      4,
    ]);
    await assert.rejects(resolved({ srv: 'web' }, records, { additionals, failing: ['b A'] }), /SERVFAIL/);
  });

  it("asks for the family that SRV's reply leaves out, if it has servers of it", async () => {
    const records = [srv('a', 1), ...addresses('a', ['192.0.2.21', '2001:db8::21'], 9)];
    const additionals = addresses('a', ['192.0.2.21'], 9) as never[];
    const found = { members: [{ address: '2001:db8::21', port: 1 }] } as never;
    const [targets] = await resolved({ srv: 'web' }, records, { additionals, found });
    assert.equal(targets, '192.0.2.21:1 [2001:db8::21]:1');
  });

  it('refuses an empty answer, and one that is too large', async () => {
    await assert.rejects(resolved({ address: 'web' }, []), /no records/);
    const many = (length) =>
      addresses(
        'web',
        Array.from({ length }, (_, n) => `2001:db8::${n + 1}`),
      );
    await resolved({ address: 'web' }, many(1000));
    await assert.rejects(resolved({ address: 'web' }, many(1001)), /limit of 1,000 servers/);
  });
});

describe('polling', () => {
  const { config } = parse(withService({ servers: [{ address: 'web' }] }));
  const good = (ttlSeconds, address = '192.0.2.21') => ({ outcome: { targets: [{ address }] }, ttlSeconds });
  const bad = { outcome: { failure: 'silence' } };

  it('asks again by the TTL within its bounds, and soon after a failure, whatever reloads come', async () => {
    const answers = [good(30), good(0), good(1e6), bad, bad, bad, bad, good(9), bad, bad];
    const times: number[] = [];
    let second = 0;
    const poller = new Poller(
      async () => answers[times.push(second) - 1],
      () => 1000 * second,
    );
    for (; times.length < answers.length; second++) {
      poller.plan(config);
      await poller.askDue();
    }
    assert.deepEqual(
      times.slice(1).map((time, index) => time - times[index]),
      [30, 1, 3600, 1, 2, 5, 5, 9, 1],
    );
  });

  it('offers each change until it has been applied, even one that overtakes another', async () => {
    const answers = [good(1), good(1, '192.0.2.22'), good(1, '192.0.2.22')];
    let now = 0;
    const poller = new Poller(
      async () => answers.shift()!,
      () => (now += 5000),
    );
    poller.plan(config);
    await poller.askDue();
    const first = poller.fresh();
    await poller.askDue();
    first.done();
    assert.deepEqual([...poller.fresh().outcomes.values()], [good(1, '192.0.2.22').outcome]);
    poller.fresh().done();
    await poller.askDue();
    assert.equal(poller.fresh().outcomes.size, 0);
  });
});
