// curl and stock nginx, over TCP. `scripts/long-run.sh tcp` runs the same with 100 MB.
import assert from 'node:assert/strict';
import { FAMILIES } from '../../testbed/addresses.js';
import type { Lab, Member } from '../../testbed/lab.js';
import { cli } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { countsOn } from '../support/datagrams.js';
import {
  attachIn,
  configure,
  distantClient,
  learnedMtu,
  OCTETS,
  PATHS,
  pathsNamed,
  startNginx,
  startSetup,
  type Setup,
} from './services.js';
import { transfer, transferAcrossReloads } from './transfers.js';

const TUNNELS = pathsNamed(/^(ipip|gue)/);

describe('TCP between curl and nginx', function () {
  this.timeout(120_000 + OCTETS / 20);
  let lab: Lab, setup: Setup;

  describe('in native mode', () => {
    before(async function () {
      setup = await startSetup(this);
      ({ lab } = setup);
      await attachIn(lab, 'native');
    });
    after(() => lab?.net.close());

    it('goes each way in every mode and family, across reloads that change the weights', () =>
      transferAcrossReloads(setup));

    it('has needed no too-big for a tunnel, as decap clamps the SYN-ACK', () => {
      for (const { address } of TUNNELS) assert.equal(learnedMtu(lab.client, address), undefined);
    });

    it('does the same on a path of 1,280, and harms no QUIC download from the same server', async () => {
      const distant = distantClient(lab, 1280);
      const site = createSite(lab.net, 900_000);
      const slowly = { ...site, path: `/slowly${site.path}` };
      await Promise.all([
        ...pathsNamed(/^d?nat/).map(({ address }) => setup.debian.curl(lab.client, slowly, { address })),
        transferAcrossReloads(setup, distant),
      ]);
      for (const family of FAMILIES)
        assert.equal(learnedMtu(lab.servers[0], lab.balancer.address[family]), undefined);
    });

    it('reaches an IPv4 client on a path of 1,000', () =>
      transfer(setup, distantClient(lab, 1000), pathsNamed(/-4-/)));

    it("leaves alone the host's own TCP, to the servers and from the clients", async () => {
      await startNginx(setup, lab.balancer);
      const at = (host: Member) =>
        FAMILIES.map((family) => ({ name: `IPv${family}`, address: host.address[family] }));
      await Promise.all([
        transfer(setup, lab.balancer, at(lab.servers[0])),
        transfer(setup, lab.client, at(lab.balancer)),
      ]);
    });

    it('goes on through another balancer, under direct return', async () => {
      // With equal weights, a hash that differed between the two would lose half of the connections.
      configure(setup);
      await Promise.all(lab.balancers.map((balancer) => attachIn(lab, 'native', balancer)));
      await transfer(setup, lab.client, pathsNamed(/^(l2|ipip|gue)/), [
        async () => {
          lab.routeTo(lab.balancers[1]);
          await lab.run('detach', 'eth0');
        },
      ]);
    });
  });

  describe('from senders that leave segments and checksums to their offloads', () => {
    before(async function () {
      setup = await startSetup(this, { offloads: true });
      ({ lab } = setup);
    });
    after(() => lab?.net.close());

    it('works in native mode', async () => {
      assert.doesNotMatch(await attachIn(lab, 'native'), /TCP/);
      await transfer(setup, lab.client, PATHS);
    });

    it('works in generic mode, where a batch is one packet', async () => {
      await lab.run('detach', 'eth0');
      const warnings = await attachIn(lab, 'generic');
      assert.match(
        warnings,
        /gue-4-6 loses TCP segments .* unless it runs decap.* ethtool -K <peer> tso off/,
      );
      await transfer(setup, lab.client, PATHS);
      assert.equal(countsOn(lab.balancer).drop_gso, 0);
    });

    it("reaches servers on the balancer's host, from other hosts and from that one", async () => {
      const [balancer] = lab.balancers;
      await cli(balancer, 'detach', 'eth0').succeeded();
      await startNginx(setup, balancer, 8443, 8080);
      const servers = ['127.0.0.1', lab.balancer.address[4], '[::1]', `[${lab.balancer.address[6]}]`];
      const services = servers.map((server, n) => ({
        listen: `:${9000 + n}`,
        protocols: ['quic', 'tcp'],
        servers: [{ address: `${server}:8443` }],
      }));
      const targets = (crossing: boolean) =>
        FAMILIES.flatMap((family) =>
          servers
            .map((server, n) => ({
              name: `IPv${family} to ${server}`,
              address: lab.balancer.address[family],
              port: 9000 + n,
            }))
            .filter((_, n) => (n < 2 !== (family === 4)) === crossing),
        );
      const fromBoth = (crossing: boolean) =>
        Promise.all([lab.client, balancer].map((client) => transfer(setup, client, targets(crossing))));

      configure(setup, 0, { services });
      assert.doesNotMatch(await attachIn(lab, 'native'), /loses TCP segments/);
      await fromBoth(false);
      await fromBoth(true);
    });
  });
});
