// Stock nginx and two balancers that agree on server IDs by address alone. Part of `scripts/long-run.sh discovery`.
import assert from 'node:assert/strict';
import { NginxLab, SERVERS } from '../../testbed/nginx-lab.js';
import { STAMP_TOOLS } from '../stamp/migrations.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { addresses, NameServer, setResolvConf } from './name-server.js';

describe('stamp with "sid": "address"', function () {
  this.timeout(180_000);
  let lab: NginxLab;
  after(() => lab?.net.close());

  it('lets clients migrate to a balancer that has never seen them', async function () {
    needs(this, ...STAMP_TOOLS);
    lab = new NginxLab(await trixie(this));
    lab.configure({
      forward: 'l2',
      learn_cids: false,
      servers: [{ address: 'web.example.com', sid: 'address' }],
    });
    // Before there is any name server: a server needs none.
    await lab.startNginxes();
    const [first, second] = await lab.stamp();
    assert.match(first.stdout + second.stdout, /as 192.0.2.21: sid 0215[^]*as 192.0.2.22: sid 0216/);

    new NameServer(lab.router, '192.0.2.1').records = addresses(
      'web.example.com',
      SERVERS.map(({ address }) => address),
    );
    for (const host of lab.balancers) setResolvConf(host, 'nameserver 192.0.2.1\n');
    await lab.attach(2);
    lab.changeBalancerOnMigration();
    assert.equal(await lab.downloads(16), 16);
  });
});
