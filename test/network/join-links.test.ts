// `join` where a balancer's packets have crossed no wire, as in containers: their senders' offloads have left work undone.
import assert from 'node:assert/strict';
import { FAMILIES, VIP } from '../../testbed/addresses.js';
import { download, PEER_TOOLS } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { JoinedLab, TcpConnection } from './joined.js';

describe("join and a balancer's link", function () {
  this.timeout(120_000);
  let lab: JoinedLab;
  beforeEach(function () {
    needs(this, ...PEER_TOOLS, '/dev/net/tun', 'nft', 'tc');
  });
  afterEach(() => lab?.net.close());

  const DEFAULT_VETH = { softwareChecksums: false, peerGro: false };
  for (const [mode, title, link] of [
    ['generic', 'offloads off', {}],
    ['native', 'their default offloads', DEFAULT_VETH],
    ['generic', 'their default offloads', DEFAULT_VETH],
  ] as const) {
    it(`carries downloads and uploads in ${mode} mode, on veths with ${title}`, async () => {
      const links = { client: link, router: link, balancer: link, server: link };
      lab = new JoinedLab({ ngtcp2: true, links });
      await lab.begin(lab.balancers, ['--mode', mode]);
      // Generic XDP gets a sender's batch as one packet, and cannot wrap that. `attach` says what to do.
      const { host, name } = lab.balancer.link.peer;
      const remedies = [...lab.agent.stderr.matchAll(/loses .* ethtool -K <peer> (.*)/g)];
      assert.equal(remedies.length > 0, mode === 'generic');
      for (const [, words] of remedies) host.exec('ethtool', '-K', name, ...words.split(' '));

      const connections = await Promise.all(
        [...FAMILIES, ...FAMILIES, ...FAMILIES].map((family) => new TcpConnection(lab.client, family).open()),
      );
      const transfer = async () => {
        for (const each of connections) await each.ask(1 << 20);
        for (const family of FAMILIES) await download(lab.client, lab.site, { address: VIP[family] });
      };
      await transfer();

      // Now that server's connections need the second chance.
      await lab.run('drain', connections[0].server);
      await transfer();
      const [service] = (await lab.status()).services;
      assert.ok(service.tcp.outcomes.forward_claimed > 0);
      // ngtcp2 tries larger sizes.
      const drops = [
        ...Object.entries({ ...service.drops, too_big: 0 }),
        ...Object.entries(service.tcp.drops),
      ];
      assert.deepEqual(
        drops.filter(([, count]) => count > 0),
        [],
      );
    });
  }
});
