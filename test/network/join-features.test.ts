// The balancer's other features, under `join` and behind a source check. examples-balanced.test.ts has the library.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { runExampleClient } from '../../testbed/examples.js';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { changeBalancerOnMigration, FILE_OCTETS, MIGRATE, newCidConfig } from '../../testbed/nginx-pool.js';
import { createSite, download, PEER_TOOLS } from '../../testbed/peers.js';
import { stamp } from '../../testbed/trixie.js';
import { doctor } from '../doctor/sound-site.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { startWorker } from '../support/workers.js';
import { askAll, JoinedLab, QuicConnection, SERVER_PORT, serversOf, TcpConnection } from './joined.js';

describe('under join,', function () {
  this.timeout(180_000);
  let lab: JoinedLab;
  beforeEach(function () {
    needs(this, ...LAB_TOOLS, ...PEER_TOOLS, 'nft');
  });
  afterEach(() => lab?.net.close());

  const service = async (balancer = lab.balancer) => (await lab.status(balancer)).services[0];
  const listed = (fields: (n: number) => object) =>
    lab.servers.map(({ name, address }, n) => ({
      name,
      address: endpoint(address[4], SERVER_PORT),
      ...fields(n),
    }));
  const openAt = (family: 4 | 6, address: string, port: number) =>
    Promise.all(
      [QuicConnection, TcpConnection].map((Kind) => new Kind(lab.client, family, { address, port }).open()),
    );

  it('a wildcard listener with a range of ports is served and checked', async () => {
    lab = await new JoinedLab({ service: { listen: ':4430-4439' } }).begin();
    for (const family of FAMILIES)
      for (const port of [4430, 4439]) await askAll(await openAt(family, lab.balancer.address[family], port));
    assert.deepEqual(
      (await service()).servers.map(({ health }) => health.verdict),
      ['healthy', 'healthy'],
    );
  });

  it('access rules and limits keep new clients out, and leave the probes and second chances alone (long)', async () => {
    lab = new JoinedLab();
    const other = lab.addClient('other');
    await lab.begin();
    const connections = await lab.connect(6);
    lab.write({ allow: Object.values(lab.client.address), limit: { new_per_source: 1 } });
    await lab.run('reload');
    await lab.run('drain', 'web-1');
    await askAll(connections);

    for (const family of FAMILIES) new TcpConnection(other, family);
    for (let n = 0; n < 50; n++) new TcpConnection(lab.client, 4);
    await until('both kinds of drop', async () => {
      const { denied, rate_limited } = (await service()).tcp.drops;
      return denied >= 2 && rate_limited > 0;
    });
    const seen = lab.programs.flatMap(({ sockets }) => sockets.map(({ remoteAddress }) => remoteAddress));
    assert.ok(!seen.some((address) => address.endsWith(other.address[4]) || address === other.address[6]));
    await lab.allPass();
  });

  for (const keys of ['one host key', 'a host key for each server']) {
    it(`stock nginx under stamp takes Retry tokens with ${keys}, and its clients migrate to a cold balancer (long)`, async function () {
      const debian = await trixie(this);
      lab = new JoinedLab({ balancers: 2 });
      const isShared = keys === 'one host key';
      const files = [0, 1].map((n) => lab.net.secretFile(`host-${n}.key`, randomBytes(32)));
      lab.write({
        protocols: ['quic'],
        cid_configs: [newCidConfig()],
        retry: { mode: 'active', token_format: 'nginx', ...(isShared && { host_key_file: files[0] }) },
        servers: listed((n) => ({ sid: `000${n + 1}`, ...(!isShared && { host_key_file: files[n] }) })),
      });
      const site = createSite(lab.net, FILE_OCTETS);
      const nginxes = await Promise.all(
        lab.servers.map(async (host, n) => {
          const server = `listen [::]:${SERVER_PORT} quic reuseport; limit_rate 32k; quic_retry on; quic_host_key ${files[isShared ? 0 : n]};`;
          const options = { address: '0.0.0.0', port: SERVER_PORT, workers: 2, main: 'quic_bpf on;', server };
          const nginx = await debian.startNginx(host, site, options);
          await stamp(host, nginx, '-c', lab.configFile);
          return nginx;
        }),
      );
      await lab.join();
      await Promise.all([lab.startBalancer(lab.balancer), lab.attachOnce([], lab.balancers[1])]);
      const { status, checks } = await doctor(lab);
      assert.deepEqual([status, checks.filter(({ server, result }) => server && result !== 'ok')], [0, []]);

      changeBalancerOnMigration(lab, Object.values(VIP));
      await Promise.all(
        FAMILIES.flatMap((family) =>
          Array.from({ length: 8 }, () =>
            download(lab.client, site, { address: VIP[family], args: MIGRATE }),
          ),
        ),
      );
      assert.ok((await service()).retry.outcomes.retry_sent >= 16);
      const { forward_cid, forward_hash } = (await service(lab.balancers[1])).outcomes;
      assert.deepEqual([forward_cid >= 16, forward_hash], [true, 0]);
      const clients = nginxes.flatMap((nginx) => nginx.accessLog().match(/(?<=request )\S+/g) ?? []);
      assert.deepEqual(new Set(clients), new Set(Object.values(lab.client.address)));
    });
  }

  it('workers keep their migrating clients, of the family that the tunnel does not have (long)', async () => {
    lab = new JoinedLab({ servers: 1 });
    lab.write({
      protocols: ['quic'],
      cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, key: randomBytes(16).toString('hex') }],
      servers: listed(() => ({ name: 'web', sid: ['0a01', '0a02'] })),
    });
    await Promise.all(
      [0, 1].map((worker) => startWorker(lab.net, lab.servers[0], lab.configFile, { worker })),
    );
    await lab.join();
    await lab.startBalancer(lab.balancer);
    const options = '--connections 24 --size 20000 --move migrate --timeout 60'.split(' ');
    const results = await runExampleClient(lab.client, endpoint(VIP[6], 443), ...options);
    assert.deepEqual(
      results.filter(({ ok, migrated }) => !ok || !migrated),
      [],
    );
    assert.equal(serversOf(results).length, 2);
  });
});
