// Downloads from stock nginx, and flows through the real commands, outlast what happens around them.
import assert from 'node:assert/strict';
import { VIP } from '../../testbed/addresses.js';
import { shortHeader } from '../../testbed/frames.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import {
  attachAll,
  changeBalancerOnMigration,
  configure,
  downloads,
  FOR_NGINX,
  newPool,
  SERVERS,
  SERVICE,
} from '../../testbed/nginx-pool.js';
import { createSite, download, PEER_TOOLS } from '../../testbed/peers.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { udpSocket } from '../support/udp.js';
import { attachOnce, readEcho, serviceOf, startEchoes, unroutableCid, usesOnly, write } from './echoes.js';

// Counts the packets from each port that the lab has marked for the second balancer.
const LIST_MIGRANTS = `
  table ip migrants {
    set ports { type inet_service; flags dynamic; }
    chain forward {
      type filter hook forward priority filter;
      meta mark 2 update @ports { udp sport counter }
    }
  }`;

const received = (host) => JSON.parse(host.exec('ip', '-s', '-j', 'link', 'show', 'eth0'))[0].stats64.rx;

describe('downloads from stock nginx', function () {
  this.timeout(180_000);
  let debian, lab, pool, large;

  before(async function () {
    needs(this, ...PEER_TOOLS, 'nft', 'tc', 'nstat');
    debian = await trixie(this);
  });
  afterEach(() => lab?.net.close());

  /** With the servers' own random CIDs. */
  async function start(service, nginx = {}, { size = 400_000, balancers = 1 } = {}) {
    lab = new Lab({ ...FOR_NGINX, balancers });
    pool = newPool(lab, debian);
    large = createSite(lab.net, size);
    configure(pool, {
      cid_configs: undefined,
      servers: SERVERS.map(({ address }) => ({ address })),
      ...service,
    });
    await Promise.all(
      lab.servers.map((host) =>
        debian.startNginx(host, large, { address: '0.0.0.0', main: 'quic_bpf on;', ...nginx }),
      ),
    );
  }

  /** After `unhindered` octets, keeps the downloads slow until `action` is done. All must then complete. */
  async function during(downloads, action, unhindered = 0) {
    const link = lab.client.link.peer.name;
    const tbf = `qdisc replace dev ${link} root tbf rate ${250 * downloads.length}kbit burst 8k latency 100ms`;
    const throttle = () => lab.router.exec('tc', ...tbf.split(' '));
    if (unhindered === 0) throttle();
    let running = downloads.length;
    const results = Promise.allSettled(downloads.map((each) => each().finally(() => running--)));
    const arrived = (octets) =>
      until(`${octets} octets`, () => running === 0 || received(lab.client).bytes >= octets);
    await arrived(unhindered);
    throttle();
    await arrived(unhindered + 30_000 * downloads.length);
    await action();
    const stillRunning = running;
    lab.router.exec('tc', 'qdisc', 'del', 'dev', link, 'root');
    const failures = (await results).filter(({ status }) => status === 'rejected');
    assert.deepEqual(
      failures.map(({ reason }) => reason.message),
      [],
    );
    assert.ok(stillRunning > downloads.length / 2, 'the downloads ended too early to show anything');
  }

  const byNgtcp2 = () => download(lab.client, large, { address: SERVICE });

  it('complete behind nat while another client visits through a link of 1,280', async () => {
    await start(
      { servers: [{ address: SERVERS[0].address }] },
      { server: 'limit_rate 300k;' },
      { size: 1_200_000 },
    );
    const visitor = lab.addClient('visitor', { mtu: 1280 });
    await attachAll(lab);

    // nginx needs about a second to find the size of packet that each path allows.
    const visit = () => download(visitor, pool.site, { address: SERVICE, args: ['--delay-stream=1s'] });
    await during([byNgtcp2], visit, 650_000);
    assert.match(
      lab.router.exec('nstat', '-as', 'IcmpOutDestUnreachs'),
      /Unreachs +[1-9]/,
      'no too-big was sent',
    );
  });

  it('all survive a takeover over l2, by a balancer that migrating clients reached first', async () => {
    await start({ forward: 'l2' }, { workers: 4 }, { balancers: 2 });
    await attachAll(lab);
    changeBalancerOnMigration(lab);
    lab.router.exec('nft', '-f', lab.net.file('migrants.nft', `${LIST_MIGRANTS}\n`));
    const migrants = () =>
      lab.router.exec('nft', 'list set ip migrants ports').match(/counter packets ([2-9]|\d\d)/g) ?? [];

    await during(Array(10).fill(byNgtcp2), async () => {
      // Their new CIDs cannot be placed, so they are not judged.
      void downloads(pool, 10, ['--change-local-addr=100ms', '--delay-stream=5s']);
      await until('clients to migrate', () => migrants().length >= 7);
      lab.routeTo(lab.balancers[1]);
    });
  });

  it('by curl survive wider nat_ports', async () => {
    await start({});
    const conf = JSON.parse(lab.client.exec('cat', lab.configFile));
    lab.configure({ ...conf, nat_ports: '10000-12000' });
    await attachAll(lab);

    await during(
      Array(3).fill(() => debian.curl(lab.client, large, { address: SERVICE })),
      async () => {
        lab.configure({ ...conf, nat_ports: '5000-30000' });
        await lab.run('reload', 'eth0');
      },
    );
  });
});

describe('flows behind nat keep their servers and ports, and a drain stays,', function () {
  let lab, conf, sockets, places;

  /** Each packet has a new CID, so that only its flow can place it. */
  const echoes = () =>
    Promise.all(
      sockets.map(async (socket) => {
        await socket.send(shortHeader(unroutableCid()), VIP[4], 443);
        return readEcho((await socket.receive()).data);
      }),
    );

  before(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ servers: 3, forward: 'l2' });
    startEchoes(lab);
  });
  after(() => lab?.net.close());

  before(async () => {
    const servers = lab.servers.map(({ name, address }) => ({ name, address: `${address[4]}:443` }));
    conf = { services: [serviceOf(lab, { servers, health: false })] };
    await attachOnce(lab, conf);
    sockets = Array.from({ length: 60 }, (_, index) => udpSocket(lab.client, '0.0.0.0', 5000 + index));
    await echoes();
    await lab.run('drain', 'eth0', 'web-3');
    places = await echoes();
  });

  async function reload() {
    write(lab, conf);
    await lab.run('reload', 'eth0');
    assert.deepEqual(await echoes(), places);
    await usesOnly(lab, [1, 2]);
  }

  it('when table_size grows, which takes effect', async () => {
    conf.table_size = 131_072;
    await reload();
    assert.equal(
      inspectBalancer(lab.balancer, ({ manifest }) => manifest.tableSize),
      131_072,
    );
  });

  it('when a listener on another port is added', async () => {
    conf.services[0].listen = [`${VIP[4]}:443`, `${VIP[4]}:8443`];
    await reload();
  });

  it("when the host's ephemeral range changes", async () => {
    lab.balancer.sysctl({ 'net.ipv4.ip_local_port_range': '20000 50000' });
    await reload();
  });
});
