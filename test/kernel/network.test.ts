import assert from 'node:assert/strict';
import { listAddresses } from '../../src/kernel/netlink/addresses.js';
import { listLinks, setLinkUp } from '../../src/kernel/netlink/links.js';
import { listNeighbours, solicitNeighbour } from '../../src/kernel/netlink/neighbours.js';
import {
  addRoute,
  deleteRoute,
  listDefaultRoutes,
  listRoutes,
  routeTo,
} from '../../src/kernel/netlink/routes.js';
import { watchNetwork } from '../../src/kernel/netlink/watch.js';
import { until } from '../../testbed/netns.js';
import { closeAfterEach, hostPerTest, openDescriptors } from './fixture.js';

const octets = (mac) => Buffer.from(mac.replaceAll(':', ''), 'hex');
const defined = (object) =>
  Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined));
const manyRoutes = (count) =>
  Array.from({ length: count }, (_, n) => `route add 2001:db8:1:${n.toString(16)}::/64 dev eth0 table 9`);

describe('rtnetlink', () => {
  const own = closeAfterEach();
  const lab = hostPerTest();
  const inHost = (test: (ifindex: number) => void) => () => lab.host.enter(() => test(lab.eth0.index));

  describe('links and addresses', () => {
    const link = (wanted) => lab.host.enter(listLinks).find(({ name }) => name === wanted)!;

    it('describes a link, without a parent that is in another namespace', async () => {
      await until('eth0 to run', () => link('eth0').running);
      const { rxQueues, ...eth0 } = link('eth0');
      assert.deepEqual(defined(eth0), {
        index: lab.eth0.index,
        name: 'eth0',
        mac: octets(lab.eth0.mac),
        mtu: 1500,
        up: true,
        running: true,
        loopback: false,
        ethernet: true,
        kind: 'veth',
      });
      assert.equal(
        rxQueues,
        JSON.parse(lab.host.exec('ip', '-d', '-j', 'link', 'show', 'eth0'))[0].num_rx_queues,
      );
      assert.deepEqual([link('lo').loopback, link('lo').ethernet], [true, false]);
    });

    it(
      'finds masters and parents, and brings a link up',
      inHost((ifindex) => {
        lab.host.ip(
          'link add br0 type bridge',
          'link add child link eth0 type macvlan',
          'link set child master br0',
        );
        const { index, parent, master, up } = link('child');
        assert.deepEqual([parent, master, up], [ifindex, link('br0').index, false]);
        setLinkUp(index);
        assert.equal(link('child').up, true);
      }),
    );

    it(
      'lists addresses in canonical text',
      inHost((ifindex) => {
        lab.host.sysctl({ 'net.ipv6.conf.default.accept_dad': 1 });
        lab.host.ip(
          'address add 198.51.100.1 peer 198.51.100.2 dev eth0 scope link',
          'link add br0 type bridge',
          'address add 2001:0DB8:0:0:1:0:0:1/80 dev br0',
        );
        const find = (wanted) => listAddresses().find(({ address }) => address === wanted);
        assert.deepEqual(find('192.0.2.1'), {
          ifindex,
          address: '192.0.2.1',
          prefixLength: 24,
          scope: 'global',
          tentative: false,
        });
        assert.deepEqual([find('198.51.100.1')?.scope, find('::1')?.scope], ['link', 'host']);
        assert.equal(find('2001:db8::1:0:0:1')?.tentative, true);
      }),
    );
  });

  describe('routes', () => {
    it(
      'finds direct, local and gateway routes',
      inHost((ifindex) => {
        lab.host.ip(
          'route add 198.51.100.0/24 via 192.0.2.2 mtu 1300',
          'route add 203.0.113.0/24 via inet6 2001:db8::2',
          'route add 2001:db8:1::/48 via 2001:db8::2',
        );
        const direct = { type: 'unicast', ifindex, source: '192.0.2.1' };
        assert.deepEqual(defined(routeTo('192.0.2.9')), direct);
        assert.deepEqual(routeTo('198.51.100.1'), { ...direct, gateway: '192.0.2.2', mtu: 1300 });
        assert.equal(routeTo('203.0.113.1')?.gateway, '2001:db8::2');
        assert.deepEqual(defined(routeTo('2001:db8:1::1')), {
          ...direct,
          source: '2001:db8::1',
          gateway: '2001:db8::2',
        });
        assert.equal(routeTo('192.0.2.1')?.type, 'local');
        assert.equal(routeTo('::1')?.type, 'local');
      }),
    );

    it(
      'finds no route where nothing can be sent',
      inHost(() => {
        const addresses = ['198.51.100.1', '2001:db8:1::1'];
        assert.deepEqual([...addresses, '192.0.2.255'].map(routeTo), [undefined, undefined, undefined]);
        for (const type of ['unreachable', 'prohibit', 'blackhole']) {
          lab.host.ip(...addresses.map((address) => `route replace ${type} ${address}`));
          assert.deepEqual(addresses.map(routeTo), [undefined, undefined], type);
        }
        assert.throws(() => routeTo('1'), /not an IP address/);
      }),
    );

    it(
      'lists each gateway of the default routes in use, also where unused addresses are discarded',
      inHost((ifindex) => {
        lab.host.ip(
          'route add default metric 9 via 192.0.2.4',
          'route add default metric 1 nexthop via 192.0.2.2 nexthop via inet6 2001:db8::9 dev eth0',
          'route add default via 192.0.2.5 table 9',
          'route add ::/0 nexthop via 2001:db8::2 nexthop via 2001:db8::3',
          'route add blackhole 240.0.0.0/4',
          'route add unreachable 4000::/2',
        );
        // Linux lists first the IPv6 gateway that its flow hash picks, and seeds that hash at each boot.
        const sorted = listDefaultRoutes().sort(
          (a, b) => a.family - b.family || a.gateway.localeCompare(b.gateway),
        );
        assert.deepEqual(sorted, [
          { family: 4, ifindex, gateway: '192.0.2.2' },
          { family: 4, ifindex, gateway: '2001:db8::9' },
          { family: 6, ifindex, gateway: '2001:db8::2' },
          { family: 6, ifindex, gateway: '2001:db8::3' },
        ]);
      }),
    );

    it(
      'adds and deletes its own routes in a table, any number of times',
      inHost(() => {
        const routes = [
          { address: '203.0.113.1', prefixLength: 32, table: 1000, protocol: 99 },
          { address: '2001:db8:2::1', prefixLength: 128, table: 1000, protocol: 99 },
        ];
        assert.deepEqual(listRoutes(1000), []);
        [...routes, ...routes].forEach(addRoute);
        routes.forEach((route) => deleteRoute({ ...route, protocol: 98 }));
        assert.deepEqual(listRoutes(1000), routes);
        assert.match(
          lab.host.exec('ip', '-6', '-Numeric', 'route', 'show', 'table', '1000'),
          /^2001:db8:2::1 dev lo proto 99/,
        );
        [...routes, ...routes].forEach(deleteRoute);
        assert.deepEqual(listRoutes(1000), []);
        assert.throws(() => addRoute({ ...routes[0], table: 0 }), RangeError);
        assert.throws(() => addRoute({ ...routes[0], prefixLength: 8 }), /Invalid prefix/);
      }),
    );

    it(
      'reads a table that takes many messages',
      inHost(() => {
        lab.host.ip(...manyRoutes(2000));
        assert.equal(new Set(listRoutes(9).map(({ address }) => address)).size, 2000);
      }),
    );
  });

  describe('neighbours', () => {
    const neighbour = (wanted) => lab.host.enter(listNeighbours).find(({ address }) => address === wanted);
    const solicit = (address) => lab.host.enter(() => solicitNeighbour(lab.eth0.index, address));

    for (const address of ['192.0.2.2', '2001:db8::2']) {
      it(`resolves ${address}, and re-confirms it when stale`, async () => {
        const resolved = async () => {
          solicit(address);
          await until('an answer', () => neighbour(address)?.state === 'reachable');
          assert.deepEqual(neighbour(address)?.mac, octets(lab.eth0.peer.mac));
        };
        await resolved();
        lab.host.sysctl({ [`net.ipv${address.includes(':') ? 6 : 4}.neigh.eth0.delay_first_probe_time`]: 0 });
        lab.host.ip(
          `neighbour flush dev eth0`,
          `neighbour replace ${address} dev eth0 lladdr ${lab.eth0.peer.mac} nud stale`,
        );
        await resolved();
      });
    }

    it('gives no MAC for an address that nobody has', () => {
      solicit('192.0.2.99');
      assert.deepEqual(Object.keys(defined(neighbour('192.0.2.99'))), ['ifindex', 'address', 'state']);
    });

    for (const kind of ['nud permanent', 'nud noarp', 'nud stale extern_learn']) {
      it(`leaves an entry with "${kind}" as it is`, () => {
        lab.host.ip(`neighbour add 192.0.2.7 dev eth0 lladdr 02:00:00:00:00:07 ${kind}`);
        const show = () => lab.host.ip('neighbour show 192.0.2.7 nud all');
        const before = show();
        solicit('192.0.2.7');
        assert.equal(show(), before);
      });
    }
  });

  describe('watching', () => {
    function watch() {
      const seen = new Set();
      own(lab.host.enter(() => watchNetwork((changes) => changes.forEach((change) => seen.add(change)))));
      return seen;
    }

    // Without IPv6, whose own start-up would supply every kind of change.
    const silence = () =>
      [lab.host, lab.eth0.peer.host].forEach((host) => host.sysctl({ 'net.ipv6.conf.all.disable_ipv6': 1 }));

    for (const [change, command] of [
      ['link', 'link set eth0 mtu 1400'],
      ['address', 'address add 198.51.100.1/32 dev eth0'],
      ['route', 'route add 203.0.113.0/24 via 192.0.2.2'],
      ['neighbour', 'neighbour add 192.0.2.7 dev eth0 lladdr 02:00:00:00:00:07'],
    ]) {
      it(`reports a change of ${change}`, async () => {
        silence();
        const seen = watch();
        lab.host.ip(command);
        await until(change, () => seen.has(change));
      });
    }

    it('loses no change in a flood of routes, and goes on afterwards', async () => {
      const seen = watch();
      lab.host.ip(...manyRoutes(5000), 'link set eth0 mtu 1400');
      await until('the change that overflowed', () => seen.has('link'));
      seen.clear();
      lab.host.ip('link set eth0 mtu 1300');
      await until('the next change', () => seen.has('link'));
    });
  });

  it(
    'leaves no descriptor open, after success or failure',
    inHost(() => {
      const before = openDescriptors();
      listLinks();
      routeTo('198.51.100.1');
      assert.throws(() => solicitNeighbour(9999, '192.0.2.2'), { code: 'ENODEV' });
      const watch = watchNetwork(() => {});
      watch.close();
      watch.close();
      assert.equal(openDescriptors(), before);
    }),
  );
});
