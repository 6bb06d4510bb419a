// Under `join`, programs that know nothing of it log their clients' addresses. It runs in the VM too.
import assert from 'node:assert/strict';
import { release } from 'node:os';
import { endpoint, FAMILIES, VIP, type Pair } from '../../testbed/addresses.js';
import { filter } from '../../testbed/filters.js';
import { LAB_TOOLS, type Member } from '../../testbed/lab.js';
import { until, type Host } from '../../testbed/netns.js';
import { createSite, type Site } from '../../testbed/peers.js';
import { startCaddy, startTraefik, type WebServer } from '../../testbed/stock-servers.js';
import { needs, needsCondaForge } from '../support/needs.js';
import { trixie, type Trixie } from '../support/trixie.js';
import { JoinedLab, SERVER_PORT as port } from './joined.js';

const inVm = process.env.QUICLB_TEST_VM !== undefined;
const FILE_OCTETS = 1 << 20;

describe('stock servers under join, behind a source check', function () {
  this.timeout(inVm ? 0 : 120_000);
  let debian: Trixie, lab: JoinedLab;
  before(async function () {
    needs(this, ...LAB_TOOLS, 'nft', 'tc');
    debian = await trixie(this);
  });
  afterEach(() => lab?.net.close());

  async function nginx(host: Host, site: Site, address = { 4: '0.0.0.0', 6: '::' }, more = '') {
    const [ipv4, ipv6] = FAMILIES.map((family) => endpoint(address[family], port));
    const server = `listen ${ipv6} quic reuseport; listen ${ipv4} ssl; listen ${ipv6} ssl; ${more}`;
    const { accessLog } = await debian.startNginx(host, site, { address: address[4], port, server });
    return () => [...accessLog().matchAll(/^request (\S+)/gm)].map(([, client]) => client);
  }

  const clientsOf = (server: WebServer) => () => server.requests().map(({ client }) => client);

  /** Each starts a program on the host's address or else on a wildcard, and gives the clients in its log. */
  const programs = {
    nginx,
    Caddy: (host: Host, site: Site, own?: Pair) =>
      startCaddy(host, site, { port, address: own && `${own[4]} [${own[6]}]` }).then(clientsOf),
    Traefik: (host: Host, site: Site, own?: Pair) => {
      const settings = own && [`--entryPoints.six.address=[${own[6]}]:${port}`, '--entryPoints.six.http3'];
      return startTraefik(host, site, { port, address: own?.[4], settings }).then(clientsOf);
    },
  };

  /** Downloads over HTTP/3 and TCP in both families, and checks the log. */
  async function serve(start: (host: Member, site: Site) => Promise<() => string[]>, offloads = false) {
    lab = new JoinedLab({ servers: 1, links: { server: { softwareChecksums: !offloads } } });
    const site = createSite(lab.net, FILE_OCTETS);
    lab.write();
    const [logged] = await Promise.all([start(lab.servers[0], site), lab.join()]);
    await lab.startBalancer(lab.balancer);
    for (const family of FAMILIES) {
      for (const protocol of ['--http3-only', '--http1.1']) {
        const before = logged().length;
        await debian.curl(lab.client, site, { address: VIP[family], args: [protocol] });
        await until('a line in the log', () => logged().slice(before).includes(lab.client.address[family]));
      }
    }
    // A curl that has stalled by itself is started again, and leaves a line too.
    assert.deepEqual(new Set(logged()), new Set(Object.values(lab.client.address)));
  }

  for (const [name, start] of Object.entries(programs)) {
    for (const isWildcard of [false, true]) {
      const mark = name === 'nginx' && isWildcard ? '' : ' (long)';
      it(`${name} on ${isWildcard ? 'a wildcard' : 'its own address'} logs the client's address${mark}`, async function () {
        if (name !== 'nginx') await needsCondaForge(this);
        await serve((host, site) => start(host, site, isWildcard ? undefined : host.address));
      });
    }
  }

  for (const offloads of [true, false]) {
    it(`so does nginx with quic_gso, with offloads ${offloads ? 'on' : 'off'}`, async function () {
      // Before 6.11, Linux refuses a batch on such an interface, with or without `join`.
      if (!offloads && release().localeCompare('6.11', 'en', { numeric: true }) < 0) this.skip();
      await serve((host, site) => {
        // The output hook sees a batch whole, and before `join` does.
        filter(host, `udp sport ${port} meta length > 1500 counter`, 'output');
        return nginx(host, site, host.address, 'quic_gso on;');
      }, offloads);
      const [server] = lab.servers;
      const batches = Number(/counter packets (\d+)/.exec(server.exec('nft', 'list', 'ruleset'))![1]);
      const { packets } = await lab.serverStatus(server);
      assert.ok(batches > 0, 'nginx has sent batches');
      assert.deepEqual([packets.sent_batches_cut_up, packets.dropped_internal], [offloads ? 0 : batches, 0]);
    });
  }
});
