// What `attach` says about the way back to `nat_source`, and that the command which it gives works.
import assert from 'node:assert/strict';
import { CLIENT, endpoint, FAMILIES, onSubnet, VIP } from '../../testbed/addresses.js';
import { cli } from '../../testbed/netns.js';
import { attachOnce, packetFor, roundTrip } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { NEIGHBOUR, routed, SERVER } from '../support/routed.js';
import { udpSocket } from '../support/udp.js';

const CASES = [
  { title: 'behind a router', servers: SERVER, sources: ['203.0.113.64/30', '2001:db8:9::10/126'] },
  { title: 'on our link and subnet', servers: NEIGHBOUR, sources: ['192.0.2.32/30', '2001:db8::40/126'] },
  { title: 'on our link, with one address', servers: NEIGHBOUR, sources: ['203.0.113.99', '2001:db8::99'] },
];

describe('nat_source', function () {
  let lab, neighbour, inner, farServer;
  before(function () {
    needs(this, 'root', 'ip', 'ethtool');
    ({ lab, neighbour, inner, farServer } = routed());
    inner.ip('route del 0.0.0.0/0', 'route del ::/0');
  });
  after(() => lab?.net.close());

  const confFor = (servers, sources, port) =>
    lab.net.file('conf.json', {
      table_size: 65536,
      nat_source: sources,
      services: FAMILIES.map((family) => ({
        listen: endpoint(VIP[family], port),
        health: false,
        servers: [{ address: servers[family] }],
      })),
    });

  CASES.forEach(({ title, servers, sources }, index) => {
    it(`is said to be out of reach of a server ${title}, until the remedy is applied`, async () => {
      const port = 4000 + index;
      const host = servers === SERVER ? farServer : neighbour;
      const { stderr } = await attachOnce(lab.balancer, confFor(servers, sources, port), 'eth0', 'eth1');
      const remedies = [...stderr.matchAll(/of nat_source do not reach this host.* On (.*), run: ip (.*)/g)];
      assert.equal(remedies.length, 2, stderr);

      for (const [, where, command] of remedies)
        (where === 'this host' ? lab.balancer : where === 'each server' ? host : inner).ip(command);
      assert.doesNotMatch((await cli(lab.balancer, 'reload', 'eth0').succeeded()).stderr, /nat_source/);

      for (const family of FAMILIES) {
        const server = udpSocket(host, servers[family], port);
        const seen = new Set();
        for (let count = 0; count < 25; count++) {
          const client = udpSocket(lab.client, CLIENT[family]);
          seen.add((await roundTrip(client, { address: VIP[family], port }, server, packetFor(0))).address);
        }
        assert.ok(seen.size > 1, `the server saw only ${[...seen]}`);
      }
    });
  });

  it('is said to be untried if no server answers', async () => {
    const conf = confFor(onSubnet(2, 20), ['203.0.113.128/28'], 443);
    const { stderr } = await attachOnce(lab.balancer, conf, 'eth0', 'eth1');
    assert.match(stderr, /not known whether replies to 203.0.113.128\/28 .* via 198.51.100.33\n/);
  });
});
