// curl and stock nginx, over TCP. `scripts/long-run.sh tcp` runs the same with 100 MB.
import assert from 'node:assert/strict';
import { cli } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { BALANCERS, EDGE, learnedMtu, onLan, PATHS, pathsNamed, SERVERS, type TcpLab } from './lab.js';
import { OCTETS, startLab, transferAcrossReloads } from './modes.js';
import { transfer } from './transfers.js';

const FAMILIES = [4, 6] as const;
const TUNNELS = pathsNamed(/^(ipip|gue)/);

describe('TCP between curl and nginx', function () {
  this.timeout(120_000 + OCTETS / 20);
  let lab: TcpLab;

  describe('in native mode', () => {
    before(async function () {
      lab = await startLab(this, { octets: OCTETS });
      lab.configure(0);
      await lab.attach('native');
    });
    after(() => lab?.net.close());

    it('goes each way in every mode and family, across reloads that change the weights', () =>
      transferAcrossReloads(lab));

    it("has learned a tunnel's overhead from the balancer's too-big", () => {
      const overhead = ({ forward, serverFamily }) =>
        (serverFamily === 4 ? 20 : 40) + (forward === 'gue' ? 8 : 0);
      assert.deepEqual(
        TUNNELS.map(({ address }) => learnedMtu(lab.client, address)),
        TUNNELS.map((path) => 1500 - overhead(path)),
      );
    });

    it('does the same on a path of 1,280, and harms no QUIC download from the same server', async () => {
      const distant = lab.distantClient(1, 1280);
      const site = createSite(lab.net, 900_000);
      const slowly = { ...site, path: `/slowly${site.path}` };
      await Promise.all([
        ...pathsNamed(/^d?nat/).map(({ address }) => lab.debian.curl(lab.client, slowly, { address })),
        transferAcrossReloads(lab, distant),
      ]);
      for (const family of FAMILIES)
        assert.equal(learnedMtu(lab.servers[0], onLan(BALANCERS[0], family)), undefined);
    });

    it('reaches an IPv4 client on a path of 1,000', () =>
      transfer(lab, lab.distantClient(2, 1000), pathsNamed(/-4-/)));

    it('needs no too-big where the servers advertise a smaller MSS', async () => {
      for (const server of lab.servers)
        server.ip(...FAMILIES.map((family) => `route change default via ${onLan(EDGE, family)} advmss 1392`));
      const client = lab.distantClient(3, 1500);
      await transfer(lab, client, TUNNELS);
      for (const { address } of TUNNELS) assert.equal(learnedMtu(client, address), undefined);
    });

    it("leaves alone the host's own TCP, to the servers and from the clients", async () => {
      await lab.startNginx(lab.balancers[0]);
      const at = (host: number) =>
        FAMILIES.map((family) => ({ name: `IPv${family}`, address: onLan(host, family) }));
      await Promise.all([
        transfer(lab, lab.balancers[0], at(SERVERS[0])),
        transfer(lab, lab.client, at(BALANCERS[0])),
      ]);
    });

    it('goes on through another balancer, under direct return', async () => {
      // With equal weights, a hash that differed between the two would lose half of the connections.
      lab.configure();
      await Promise.all(lab.balancers.map((balancer) => lab.attach('native', balancer)));
      await transfer(lab, lab.client, pathsNamed(/^(l2|ipip|gue)/), [
        async () => {
          lab.routeTo(1);
          await cli(lab.balancers[0], 'detach', 'eth0').succeeded();
        },
      ]);
    });
  });

  describe('from senders that leave segments and checksums to their offloads', () => {
    before(async function () {
      lab = await startLab(this, { octets: OCTETS, offloads: true });
      lab.configure(0);
    });
    after(() => lab?.net.close());

    it('works in native mode', async () => {
      assert.doesNotMatch(await lab.attach('native'), /TCP/);
      await transfer(lab, lab.client, PATHS);
    });

    it('works in generic mode, where attach names what a tunnel or a change of family needs', async () => {
      await cli(lab.balancers[0], 'detach', 'eth0').succeeded();
      assert.match(await lab.attach('generic'), /nat-4-6 loses TCP segments .* ethtool -K <peer> tso off/);
      await transfer(lab, lab.client, pathsNamed(/^(d?nat|l2)-(4-4|6-6)/));

      const { host, name } = lab.links.get(lab.balancers[0])!.peer!;
      host.exec('ethtool', '-K', name, 'tso', 'off');
      await transfer(lab, lab.client, pathsNamed(/^(ipip|gue|nat-4-6|nat-6-4)/));
    });

    it("reaches servers on the balancer's host, from other hosts and from that one", async () => {
      const [balancer] = lab.balancers;
      await cli(balancer, 'detach', 'eth0').succeeded();
      await lab.startNginx(balancer, 8443, 8080);
      const servers = ['127.0.0.1', onLan(BALANCERS[0], 4), '[::1]', `[${onLan(BALANCERS[0], 6)}]`];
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
              address: onLan(BALANCERS[0], family),
              port: 9000 + n,
            }))
            .filter((_, n) => (n < 2 !== (family === 4)) === crossing),
        );
      const fromBoth = (crossing: boolean) =>
        Promise.all([lab.client, balancer].map((client) => transfer(lab, client, targets(crossing))));

      lab.configure(0, { services });
      assert.match(await lab.attach('native'), /loses TCP segments .* ethtool -K lo tso off/);
      await fromBoth(false);
      balancer.exec('ethtool', '-K', 'lo', 'tso', 'off');
      await fromBoth(true);
    });
  });
});
