// Stock programs on spliced connections and behind PROXY headers. `scripts/long-run.sh tcp-names` runs it.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { filterLink, lose } from '../../testbed/filters.js';
import { KEY } from '../../testbed/join-frames.js';
import { Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { fetchTrixie } from '../../testbed/trixie.js';
import { describeVisits } from '../names/visits.js';
import { trixie } from '../support/trixie.js';
import { startNginx, type Setup } from './services.js';
import { transfer } from './transfers.js';

const OCTETS = 100e6;
const ROUNDS = Number(process.env.QUICLB_TEST_ROUNDS ?? 9);
const [NAMED, PLAIN] = [443, 444];
const CURL = ['--disable', '--noproxy', '*', '--fail', '--silent', '--show-error'];

for (const forward of ['nat', 'join'] as const)
  describeVisits(50, ['curl', 'chromium', 'firefox'], {
    forward,
    retry: false,
    migrates: false,
    beginsByTcp: true,
  });

for (const forward of ['nat', 'dnat', 'join'] as const) {
  describe(`100 MB by name at 2% loss, over ${forward}`, function () {
    this.timeout(900_000);
    let lab: Lab, setup: Setup;

    before(async function () {
      const debian = await trixie(this);
      lab = new Lab({ forward, balancers: 2, families: [4] });
      setup = { lab, debian, site: createSite(lab.net, OCTETS), paths: [] };
      const [first, second] = lab.servers.map(({ address }) => ({ address: endpoint(address[4], 443) }));
      const common = { protocols: ['tcp'], forward, ...(forward === 'join' && { tunnel: { key: KEY } }) };
      const named = {
        routes: [{ server_name: 'example.com', group: 'b' }],
        servers: [first, { ...second, group: 'b' }],
      };
      lab.configure({
        services: [
          { ...common, listen: endpoint(VIP[4], NAMED), ...named },
          { ...common, listen: endpoint(VIP[4], PLAIN), servers: [second] },
        ],
      });
      // Only the group's server listens.
      await startNginx(setup, lab.servers[1]);
      if (forward === 'join') await lab.join();
      await lab.attach();
      lose(lab.client.link, 0.02);
    });
    after(() => lab?.net.close());

    it('moves each way, in turns with a service without routes', async () => {
      const { root, path, certFile } = setup.site;
      const ways = { download: ['--output', '/dev/null'], upload: ['--upload-file', root + path] };
      for (const [way, options] of Object.entries(ways)) {
        const seconds = { [NAMED]: 0, [PLAIN]: 0 };
        for (let turn = 0; turn < 2 * ROUNDS; turn++) {
          const port = turn % 2 ? NAMED : PLAIN;
          const { stdout } = await lab.client.run('curl', [
            ...[...CURL, ...options, '--cacert', certFile, '--connect-to', `::${VIP[4]}:${port}`],
            ...[
              '--write-out',
              `%{size_${way}} %{time_total}`,
              `https://example.com${way === 'upload' ? '/copy' : path}`,
            ],
          ]);
          const [size, time] = stdout.split(' ').map(Number);
          assert.equal(size, OCTETS);
          seconds[port] += time;
        }
        const [named, plain] = [NAMED, PLAIN].map((port) => (ROUNDS * OCTETS) / 1e6 / seconds[port]);
        console.log(
          `      ${way}: ${named.toFixed(1)} MB/s by name, ${plain.toFixed(1)} without: ${(named / plain).toFixed(2)}`,
        );
      }
      assert.ok(readFileSync(`${root}/copy`).equals(setup.site.content));
    });

    it(`is intact after the ${forward === 'join' ? 'balancer' : 'agent'} is killed on the way`, async () => {
      if (forward === 'join') await lab.attachOnce([], lab.balancers[1]);
      const kill = async () => {
        await lab.agent!.stop('SIGKILL');
        if (forward !== 'join') return;
        lab.balancer.ip('link set eth0 down');
        lab.routeTo(lab.balancers[1]);
      };
      await transfer(setup, lab.client, [{ name: forward, address: VIP[4] }], [kill]);
    });
  });
}

describe('the PROXY header, read by stock servers', function () {
  const PORTS = { nginx: 8001, HAProxy: 8002 };
  const VERSIONS = ['v1', 'v2'];
  const portOf = (program: string, version: string) => PORTS[program] + 10 * (1 + VERSIONS.indexOf(version));
  let lab: Lab;

  before(async function () {
    await trixie(this);
    const debian = await fetchTrixie('trixie-compat');
    lab = new Lab({ servers: 1 });
    const [host] = lab.servers;
    const server = `listen ${PORTS.nginx} proxy_protocol; return 200 "$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_addr";`;
    await debian.startNginx(host, createSite(lab.net, 1), { address: '0.0.0.0', server });
    const haproxy = `global
        maxconn 100
      frontend web
        mode http
        timeout client 10s
        bind :${PORTS.HAProxy} accept-proxy
        http-request return status 200 content-type text/plain lf-string "%[src] %[src_port] %[dst]"\n`;
    debian.spawn(host, 'haproxy', ['-db', '-f', lab.net.file('haproxy.cfg', haproxy)]);
    await until('HAProxy', () => host.exec('ss', '-Htln', `sport = :${PORTS.HAProxy}`) !== '');
    const services = Object.keys(PORTS).flatMap((program) =>
      VERSIONS.map((version) => ({
        listen: FAMILIES.map((family) => endpoint(VIP[family], portOf(program, version))),
        protocols: ['tcp'],
        proxy_protocol: version,
        health: { probe: 'http', tls: false },
        servers: [endpoint(host.address[4], PORTS[program])],
      })),
    );
    lab.configure({ services });
    await lab.attach();
  });
  after(() => lab?.net.close());

  it('lets the http probe pass', async () => {
    const { services } = await lab.status();
    assert.deepEqual(
      services.map(({ servers }) => servers[0].health?.verdict),
      Array(4).fill('healthy'),
    );
  });

  for (const program of Object.keys(PORTS)) {
    for (const version of VERSIONS) {
      it(`shows ${program} the client by ${version}, whichever of the first segments is lost`, async () => {
        // The header needs no agent, whose probes would be counted among the segments.
        await lab.agent!.stop();
        for (const family of FAMILIES) {
          // The SYN is segment 0, the header 1 and the request 2.
          for (const lost of ['1000', '1', '2', '1-2', '1-4']) {
            const undo = filterLink(
              lab.servers[0].link,
              ['egress'],
              `meta l4proto tcp numgen inc mod 1000000 ${lost} drop`,
            );
            const url = `http://${endpoint(VIP[family], portOf(program, version))}/`;
            const { stdout } = await lab.client.run('curl', [...CURL, '--write-out', ' %{local_port}', url]);
            const port = stdout.split(' ').at(-1);
            assert.equal(stdout, `${lab.client.address[family]} ${port} ${VIP[family]} ${port}`);
            undo();
          }
        }
      });
    }
  }
});
