import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { endpoint, FAMILIES, onLan, VIP } from '../../testbed/addresses.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { cli, projectRoot } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { footprintOn, packetFor, segmentAt } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { udpSocket } from '../support/udp.js';
import { distantClient, PATHS, startNginx } from '../tcp/services.js';
import { transfer } from '../tcp/transfers.js';
import { nameOf, titleOf, tryTransfers, type Conditions } from './matrix.js';

describe('a TCP transfer works in every mode (long)', function () {
  this.timeout(240_000);
  // In these the control completes all, so nothing waits for a hang. full.ts has the whole matrix.
  const slice: Conditions[] = [
    { place: 'a hop before the server', mtu: 1420, icmp: 'with ICMP' },
    { place: 'a hop before the balancer', mtu: 1400, icmp: 'with ICMP' },
  ];
  for (const conditions of slice) {
    it(`with ${titleOf(conditions)}`, async function () {
      const { tried, inControl, lost } = await tryTransfers(this, conditions, 40);
      assert.deepEqual([inControl, lost.map(nameOf)], [tried, []]);
    });
  }
});

describe('a path with limits of its own', function () {
  let lab: Lab;
  before(function () {
    needs(this, ...LAB_TOOLS, 'tc');
  });
  afterEach(() => lab?.net.close());

  /** A UDP service and a server's socket for each path. The server is on the LAN. */
  async function serveUdp(paths, mode) {
    const [server] = lab.servers;
    const services = paths.map(({ forward, address, serverFamily }, n) => ({
      listen: endpoint(address, 5000 + n),
      forward,
      servers: [{ address: server.address[serverFamily] }],
    }));
    lab.configure({ table_size: 65536, services });
    await Promise.all([lab.attachOnce(['--mode', mode]), lab.decap()]);
    return paths.map((path, n) => ({
      ...path,
      port: 5000 + n,
      server: udpSocket(
        server,
        path.forward.endsWith('nat') ? server.address[path.serverFamily] : path.address,
        5000 + n,
      ),
    }));
  }

  it('carries datagrams that Linux has cut into fragments, each way in every mode', async () => {
    const narrow = { mtu: 1400 };
    lab = new Lab({
      servers: 1,
      forward: 'l2',
      services: PATHS.map(({ address }) => address),
      links: { client: narrow },
    });
    const [host] = lab.servers;
    for (const family of FAMILIES) {
      const via = lab.balancer.address[family];
      host.ip(`route add default via ${via} mtu 1300 table 100`, `route add ${via} dev eth0 mtu 1300`);
      host.ip(`route change default via ${lab.router.address[family]} mtu 1300`);
      host.exec(
        'ip',
        `-${family}`,
        'rule',
        'add',
        'from',
        host.address[family],
        'to',
        lab.client.address[family],
        'table',
        '100',
      );
    }
    for (const { name, family, address, port, server } of await serveUdp(PATHS, 'native')) {
      const client = udpSocket(lab.client, lab.client.address[family]);
      const [request, reply] = [packetFor(0, 4000), randomBytes(4000)];
      await client.send(request, address, port);
      const received = await server.receive();
      assert.deepEqual(received.data, request, name);
      await server.send(reply, received.address, received.port);
      assert.deepEqual(await client.receive(), { data: reply, address, port }, name);
    }
  });

  it('carries UDP GSO batches, long and short, into each tunnel in generic mode', async () => {
    const tunnels = PATHS.filter(({ forward }) => forward === 'ipip' || forward === 'gue');
    const link = { softwareChecksums: false };
    const links = { client: link, router: link, balancer: link, server: link };
    lab = new Lab({ servers: 1, forward: 'l2', services: tunnels.map(({ address }) => address), links });
    for (const { name, family, address, port, server } of await serveUdp(tunnels, 'generic')) {
      for (const size of [1200, 100]) {
        const client = udpSocket(lab.client, lab.client.address[family]);
        const batch = Array.from({ length: 12 }, () => packetFor(0, size));
        segmentAt(lab.client, client, size);
        await client.send(Buffer.concat(batch), address, port);
        for (const sent of batch) assert.deepEqual((await server.receive()).data, sent, name);
      }
    }
  });

  it("carries TCP over dnat to a client path of 1,492, with the manual's ip rule", async function () {
    needs(this, 'curl', 'cmp');
    const debian = await trixie(this);
    lab = new Lab({ servers: 1, families: [4] });
    const [server] = lab.servers;
    const manual = readFileSync(join(projectRoot, 'docs/tasks/dnat.md'), 'utf8');
    const [, recipe] = /```sh\n([^`]*ip rule add[^`]*)```/.exec(manual)!;
    server.exec(
      'sh',
      '-ec',
      recipe.replaceAll('198.51.100.3 ', `${lab.balancer.address[4]} `).replaceAll('198.51.100.', '192.0.2.'),
    );

    const setup = { lab, debian, site: createSite(lab.net), paths: [] };
    const servers = [{ address: endpoint(onLan(31)[4], 8443) }];
    lab.configure({
      services: [{ listen: endpoint(VIP[4], 443), protocols: ['tcp'], forward: 'dnat', servers }],
    });
    await Promise.all([startNginx(setup, server, 8443), lab.attachOnce()]);
    await transfer(setup, distantClient(lab, 1492), [{ name: 'dnat', address: VIP[4] }]);
  });

  it('makes doctor fail where a tunnel ends without a clamp, until its remedy is run', async function () {
    needs(this, 'nft');
    const debian = await trixie(this);
    lab = new Lab({ servers: 1, forward: 'gue' });
    const [server] = lab.servers;
    const listen = FAMILIES.map((family) => endpoint(VIP[family], 80));
    lab.configure({
      services: [{ listen, protocols: ['tcp'], forward: 'gue', servers: [{ address: server.address[4] }] }],
    });
    await Promise.all([
      startNginx({ lab, debian, site: createSite(lab.net), paths: [] }, server),
      lab.attachOnce(),
      lab.decap(),
    ]);
    const failures = async () =>
      JSON.parse((await lab.start('doctor', '--json').exited).stdout).checks.filter(
        ({ result }) => result === 'fail',
      );
    assert.deepEqual(await failures(), []);

    // What is left unwraps as Linux's own tunnel devices do, which not every kernel has.
    server.exec('tc', 'qdisc', 'delete', 'dev', 'eth0', 'clsact');
    const found = await failures();
    assert.deepEqual(
      found.map(({ cause, message }) => [cause, ...message.match(/1,\d+/g)]),
      [
        ['mss_too_large', '1,460', '1,432'],
        ['mss_too_large', '1,440', '1,412'],
      ],
    );
    for (const { remedy } of found) server.exec('sh', '-c', remedy.split('run: ')[1]);
    assert.deepEqual(await failures(), []);
  });

  it("has decap's clamp only while a service takes TCP, and leaves the server as it was", async () => {
    lab = new Lab({ servers: 1, forward: 'ipip' });
    const [server] = lab.servers;
    const before = footprintOn(server);
    const filtersWith = async (...protocols) => {
      const servers = [{ address: server.address[4] }];
      lab.configure({ services: [{ listen: endpoint(VIP[4], 443), protocols, forward: 'ipip', servers }] });
      await lab.decap();
      return (
        server.exec('tc', 'filter', 'show', 'dev', 'eth0', 'egress').split(/handle .*quiclb_clamp/).length - 1
      );
    };
    const seen = [];
    for (const protocol of ['tcp', 'tcp', 'quic', 'tcp']) seen.push(await filtersWith(protocol));
    assert.deepEqual(seen, [1, 1, 0, 1]);
    await cli(server, 'detach', 'eth0').succeeded();
    assert.deepEqual(footprintOn(server), before);

    server.exec('tc', 'qdisc', 'add', 'dev', 'eth0', 'ingress');
    const { stderr } = await cli(
      server,
      'decap',
      'eth0',
      '-c',
      lab.configFile,
      '--from',
      lab.balancer.address[4],
    ).succeeded();
    assert.match(stderr, /TCP uploads will hang .* `ingress` qdisc/);
    assert.equal(server.exec('tc', 'filter', 'show', 'dev', 'eth0', 'ingress'), '');
  });
});
