// Stock servers under direct return, on a wildcard address and on the service's own.
import assert from 'node:assert/strict';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { Lab } from '../../testbed/lab.js';
import { createSite, PEER_TOOLS } from '../../testbed/peers.js';
import { STOCK_SERVERS } from '../../testbed/stock-servers.js';
import { needs, needsCondaForge } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { doctor } from './sound-site.js';

describe('doctor, with a stock server under direct return', function () {
  this.timeout(120_000);
  let lab: Lab;
  afterEach(() => lab?.net.close());

  for (const [name, forward, isRightOnWildcard] of [
    ['caddy', 'l2', false],
    ['traefik', 'gue', false],
    ['ngtcp2', 'ipip', true],
  ] as const) {
    it(`${isRightOnWildcard ? 'passes' : 'fails'} ${name} on a wildcard, and passes it on the service address, over ${forward}`, async function () {
      needs(this, ...PEER_TOOLS, 'curl');
      await needsCondaForge(this);
      const debian = await trixie(this);
      lab = new Lab({ forward, servers: 1 });
      const [host, site] = [lab.servers[0], createSite(lab.net)];

      for (const family of FAMILIES) {
        const servers = [{ address: host.address[family] }];
        lab.configure({
          table_size: 65536,
          services: [{ listen: endpoint(VIP[family], 443), forward, servers }],
        });
        await lab.attachOnce();
        if (forward !== 'l2') await lab.decap();

        for (const address of [undefined, VIP[family]]) {
          const wildcard = name === 'ngtcp2' && !address ? { 4: '0.0.0.0', 6: '::' }[family] : address;
          const server = await STOCK_SERVERS[name](debian, host, site, { address: wildcard });
          const { status, checks } = await doctor(lab, '--server-name', 'example.com');
          await server.stop();
          const found = checks.find(({ check }) => check === 'rebinding');
          const passes = isRightOnWildcard || address !== undefined;
          assert.deepEqual(
            [status, found?.result],
            passes ? [0, 'ok'] : [1, 'fail'],
            JSON.stringify(checks.filter(({ result }) => result !== 'ok')),
          );
          if (!passes)
            assert.ok(
              found.remedy.includes(`bind ${endpoint(VIP[family], 443)}`) && found.remedy.includes('"join"'),
            );
        }
      }
    });
  }
});
