import { CLIENT } from '../../testbed/addresses.js';
import { Lab } from '../../testbed/lab.js';
import { createSite } from '../../testbed/peers.js';
import { until } from '../../testbed/process.js';
import { trixie, type Trixie } from '../support/trixie.js';

describe("Debian 13's peers", () => {
  let debian: Trixie, lab: Lab;

  before(async function () {
    debian = await trixie(this);
    lab = new Lab({ balancers: 0, servers: 1 });
  });
  after(() => lab?.net.close());

  it('download over HTTP/3 with no balancer between them', async () => {
    const [[server], site] = [lab.servers, createSite(lab.net)];
    const nginx = await debian.startNginx(server, site, { address: server.address[6] });
    await debian.curl(lab.client, site, { address: server.address[6] });
    await until('the log entry', () => nginx.accessLog().includes(`request ${CLIENT[6]} ${site.path} 200`));
  });
});
