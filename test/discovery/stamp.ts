// Stock nginx and two balancers that agree on server IDs by address alone. Part of `scripts/long-run.sh discovery`.
import assert from 'node:assert/strict';
import { Lab } from '../../testbed/lab.js';
import {
  attachAll,
  changeBalancerOnMigration,
  configure,
  downloads,
  FOR_NGINX,
  newPool,
  SERVERS,
  stampAll,
  startNginxes,
} from '../../testbed/nginx-pool.js';
import { STAMP_TOOLS } from '../stamp/migrations.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { addresses, NameServer, setResolvConf } from './name-server.js';

describe('stamp with "sid": "address"', function () {
  this.timeout(180_000);
  let lab: Lab;
  after(() => lab?.net.close());

  it('lets clients migrate to a balancer that has never seen them', async function () {
    needs(this, ...STAMP_TOOLS);
    lab = new Lab({ ...FOR_NGINX, balancers: 2, families: [4] });
    const pool = newPool(lab, await trixie(this));
    configure(pool, {
      forward: 'l2',
      learn_cids: false,
      servers: [{ address: 'web.example.com', sid: 'address' }],
    });
    // Before there is any name server: a server needs none.
    await startNginxes(pool);
    const [first, second] = await stampAll(pool);
    assert.match(first.stdout + second.stdout, /as 192.0.2.21: sid 0215[^]*as 192.0.2.22: sid 0216/);

    new NameServer(lab.router, '192.0.2.1').records = addresses(
      'web.example.com',
      SERVERS.map(({ address }) => address),
    );
    for (const host of lab.balancers) setResolvConf(host, 'nameserver 192.0.2.1\n');
    await attachAll(lab);
    changeBalancerOnMigration(lab);
    assert.equal(await downloads(pool, 16), 16);
  });
});
