import assert from 'node:assert/strict';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { askName } from './clients/http3.js';
import { withOwnSocket } from './clients/socket.js';
import { buildSite, startSite, type Site } from './site.js';

describe("the site's nginx", () => {
  let site: Site;
  after(() => site?.lab.net.close());

  it('follows a client that gets a new port in each of several silences', async function () {
    this.timeout(120_000);
    needs(this, 'root', 'ip', 'ethtool', 'nft');
    site = buildSite('nat', await trixie(this));
    await startSite(site);
    let rebindings = 0;
    const seen = await withOwnSocket(site.origins[0], (socket) =>
      askName(socket, [0.5, 0.5, 0.5], () => {
        socket.rebind();
        rebindings++;
      }),
    );
    assert.deepEqual([seen.failure, rebindings], [undefined, 3]);
  });
});
