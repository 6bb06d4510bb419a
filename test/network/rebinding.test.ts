// Stock servers issue random CIDs, so only what the balancer learns keeps a connection through a new port.
import assert from 'node:assert/strict';
import { VIP } from '../../testbed/addresses.js';
import { Lab } from '../../testbed/lab.js';
import { createSite, download, PEER_TOOLS, startServer } from '../../testbed/peers.js';
import { countsOn } from '../support/datagrams.js';
import { needs } from '../support/needs.js';

const DOWNLOADS = 20;

// The request waits until the port has changed.
const REBIND = ['--change-local-addr=200ms', '--nat-rebinding', '--delay-stream=400ms'];

describe('NAT rebinding in front of three stock servers', function () {
  let lab, site;

  before(async function () {
    needs(this, ...PEER_TOOLS);
    lab = new Lab({ servers: 3, forward: 'l2' });
    site = createSite(lab.net, 64 * 1024);
    await Promise.all(lab.servers.map((server) => startServer(server, site, { address: '0.0.0.0' })));
  });
  after(() => lab?.net.close());

  for (const forward of ['nat', 'l2']) {
    it(`loses none of ${DOWNLOADS} downloads over ${forward}`, async () => {
      const servers = lab.servers.map(({ address }) => ({ address: address[4] }));
      lab.configure({ services: [{ listen: `${VIP[4]}:443`, forward, servers }] });
      await lab.attachOnce();
      await Promise.all(
        Array.from({ length: DOWNLOADS }, () =>
          download(lab.client, site, { address: VIP[4], args: REBIND }),
        ),
      );

      // One new port for each download, bar the rare one that the kernel hands out a second time.
      const counts = countsOn(lab.balancer);
      assert.ok(counts.forward_learned_cid >= DOWNLOADS - 2, JSON.stringify(counts));
      await lab.run('detach', 'eth0');
    });
  }
});
