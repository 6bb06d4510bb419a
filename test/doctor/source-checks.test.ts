// The server is behind a router that drops packets whose source is not that of the link they come from.
import assert from 'node:assert/strict';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { checkSources } from '../../testbed/filters.js';
import { addressesOf, Lab } from '../../testbed/lab.js';
import { createSite, PEER_TOOLS, startServer } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { doctor } from './sound-site.js';

describe('doctor, behind a router that checks sources', function () {
  let lab: Lab;
  beforeEach(function () {
    needs(this, ...PEER_TOOLS, 'nft');
  });
  afterEach(() => lab?.net.close());

  async function serve(forward: 'gue' | 'dnat') {
    lab = new Lab({ forward: forward === 'gue' ? forward : 'nat', servers: 0 });
    const inner = lab.addRouter('inner', { onLan: 3 });
    const server = lab.addServer({ behind: inner });
    const site = createSite(lab.net);
    for (const family of FAMILIES) {
      lab.balancer.ip(`route add ${server.address[family]} via ${inner.address[family]}`);
      if (forward === 'dnat') inner.gateway(lab.balancer.address[family]);
      await startServer(server, site, { address: (forward === 'gue' ? VIP : server.address)[family] });
    }
    lab.configure({
      table_size: 65536,
      services: FAMILIES.map((family) => ({
        listen: endpoint(VIP[family], 443),
        forward,
        servers: [{ address: server.address[family] }],
      })),
    });
    await lab.attachOnce();
    if (forward === 'gue') await lab.decap();
    assert.deepEqual(await failures(), []);
    return server;
  }

  const failures = async () => (await doctor(lab)).checks.filter(({ result }) => result === 'fail');

  it('tells that check from a missing service address, over gue', async () => {
    const server = await serve('gue');
    checkSources(server.link, addressesOf(server));
    const found = await failures();
    assert.deepEqual(
      found.map(({ cause }) => cause),
      ['source_check', 'source_check'],
    );
    for (const { message } of found) assert.match(message, /a source check drops its replies/);

    server.ip(`address del ${VIP[4]}/32 dev lo`, `address del ${VIP[6]}/128 dev lo`);
    assert.deepEqual(
      (await failures()).map(({ cause }) => cause),
      ['no_service_address', 'no_service_address'],
    );
  });

  it('names that check, and no route that the server cannot have, over dnat', async () => {
    await serve('dnat');
    checkSources(lab.balancer.link, [...addressesOf(lab.balancer), ...lab.services]);
    const found = await failures();
    assert.equal(found.length, 2);
    for (const { message, remedy } of found) {
      assert.match(message, /a router's source check drops its packets/);
      assert.match(remedy, /on the router (192\.0\.2\.3|2001:db8::3) /);
      assert.doesNotMatch(remedy, /ip route/);
    }
  });
});
