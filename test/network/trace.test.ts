import assert from 'node:assert/strict';
import { CidGenerator } from '../../src/quic/cid/index.js';
import { longHeader } from '../../testbed/frames.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { ietfConfig } from '../quic/cid-configs.js';
import { hex } from '../quic/retry-inputs.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import {
  cidOf,
  CLIENT4,
  CLIENT6,
  configure,
  openPeers,
  server,
  service,
  shortHeader,
  startAttach,
  VIP4,
  VIP6,
  type Peers,
} from './status-peers.js';

const KEY = '8f95f09245765f80256934e50c66207f';

describe('trace', function () {
  let lab: Lab, peers: Peers;
  const secure = service({
    name: 'secure',
    listen: `${VIP4}:444`,
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, key: KEY }],
    servers: [server(2), server(4), server(5, { address: '203.0.113.5' }), server(6, { sid: undefined })],
  });
  const encrypted = (n: number) =>
    new CidGenerator(ietfConfig(2, 6, { key: hex(KEY) }), hex(`000${n}`)).next().toString('hex');

  beforeEach(async function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ servers: 4 });
    peers = openPeers(lab);
    // For the server that has no next hop.
    lab.balancer.ip('route add throw 203.0.113.5');
    await startAttach(lab, [service(), secure], '--oneshot').succeeded();
  });

  afterEach(() => lab?.net.close());

  async function startTrace(...options: string[]) {
    const trace = lab.start('trace', 'eth0', ...options);
    await trace.line('tracing eth0');
    return trace;
  }

  const decisions = async (trace) =>
    (await trace.succeeded()).stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));

  const budget = () => inspectBalancer(lab.balancer, ({ runtime }) => runtime.get('trace_budget'));

  it('gives the client, CID, SID, server and reason in JSON of fixed names, and turns itself off', async () => {
    const trace = await startTrace('--json', '--count', '3');
    const cid = encrypted(4);
    await peers.client.send(shortHeader(cid), VIP4, 444);
    const { address, port } = await peers.servers[3].receive();
    await peers.servers[3].send('reply', address, port);
    await peers.client.receive();
    await peers.client.send(longHeader({ dcid: hex('e0e1e2e3e4e5e6e7') }), VIP4, 444);

    const lines = await decisions(trace);
    assert.ok(lines.every(({ time }) => Date.parse(time) > 0));
    const common = {
      client: `${CLIENT4}:${peers.client.port}`,
      destination: `${VIP4}:444`,
      service: 'secure',
      server: 'web-4',
      protocol: 'quic',
      cid_exact: true,
      reply: false,
      server_name: null,
      route: null,
    };
    assert.deepEqual(
      lines.map((line) => ({ ...line, time: 0 })),
      [
        { header: 'short', cid, sid: '0004', outcome: 'forward_cid', unroutable: null },
        { header: null, cid: null, sid: null, outcome: 'forward_reply', unroutable: null, reply: true },
        {
          header: 'long',
          cid: 'e0e1e2e3e4e5e6e7',
          sid: null,
          outcome: 'forward_flow',
          unroutable: 'reserved_config',
        },
      ].map((line) => ({ time: 0, ...common, ...line })),
    );
    assert.equal(budget(), 0);
  });

  it('names the client of a reply that it drops', async () => {
    const { address, port } = await peers.sendTo(1);
    const trace = await startTrace('--json', '--count', '1');
    peers.servers[0].socket.setTTL(1);
    await peers.servers[0].send('reply', address, port);
    const [{ client, destination, reply, outcome }] = await decisions(trace);
    assert.deepEqual(
      [client, destination, reply, outcome],
      [`${CLIENT4}:${peers.client.port}`, `${VIP4}:443`, true, 'drop_ttl_expired'],
    );
  });

  it('filters by client, service, server and outcome', async () => {
    const client6 = udpSocket(lab.client, CLIENT6);
    async function only(filter: string[], send: () => Promise<unknown>) {
      const trace = await startTrace('--count', '1', ...filter);
      await peers.sendTo(1);
      await send();
      return (await trace.succeeded()).stdout.replace(/^[\d:.]+Z {2}/, '');
    }
    const toSecure = (n) => () => peers.client.send(shortHeader(encrypted(n)), VIP4, 444);

    assert.equal(
      await only(['--client', '2001:db8:c::7/64'], () => peers.sendTo(2, client6, VIP6)),
      `[${CLIENT6}]:${client6.port} > web  short cid ${cidOf(2)}  sid 0002  server web-2  forward_cid\n`,
    );
    assert.match(
      await only(['--client', '192.0.2.16/28'], () => peers.sendTo(1, peers.servers[2])),
      /^192.0.2.23:8443 /,
    );
    assert.match(await only(['--service', `${VIP4}:444`], toSecure(4)), /> secure/);
    assert.match(await only(['--server', 'web-2', '--service', 'secure'], toSecure(2)), /secure .* web-2/);
    assert.match(await only(['--outcome', 'drop,hash'], toSecure(5)), /web-5 {2}drop_no_next_hop/);
  });

  it('refuses what it cannot select', async () => {
    const cases = [
      [['--client', '192.0.2.0/33'], /not an address or a prefix/],
      [['--outcome', 'lost'], /no outcome "lost"/],
      [['--server', 'web-2'], /more than one server/],
      [['--server', 'web-9'], /no server is called/],
      [['--count', 'many'], /--count is out of range/],
      [['--rate', '0'], /--rate is out of range/],
    ];
    for (const [options, message] of cases) {
      const { status, stderr } = await lab.start('trace', 'eth0', ...options).exited;
      assert.equal(status, 2);
      assert.match(stderr, message);
    }
  });

  it('samples no faster than its rate', async () => {
    const start = performance.now();
    const trace = await startTrace('--rate', '5');
    for (let sent = 0; sent < 500; sent++) await peers.client.send(shortHeader(cidOf(1)), VIP4, 443);
    await trace.line('forward_cid', { count: 5 });
    const { status, stdout } = await trace.stop('SIGINT');
    assert.equal(status, 0);
    assert.ok(stdout.trim().split('\n').length <= 5 + (5 * (performance.now() - start)) / 1000);
  });

  it('follows a reload, and ends with the balancer', async () => {
    const trace = await startTrace();
    configure(lab, service({ servers: [server(1), server(3)] }));
    await lab.run('reload', 'eth0');
    await peers.sendTo(3);
    await trace.line('sid 0003  server web-3');
    await lab.run('detach', 'eth0');
    await trace.line('was detached');
  });

  it('runs one at a time, and one that is killed stops tracing and blocks no other', async () => {
    const first = await startTrace('--server', 'web-6');
    const refused = await lab.start('trace', 'eth0').exited;
    assert.equal(refused.status, 1);
    assert.match(refused.stderr, /another trace is running/);

    await first.stop('SIGKILL');
    assert.ok(budget() > 0);
    await until('the kernel to stop tracing', async () => (await peers.sendTo(1)) && budget() === 0);
    await startTrace();
  });
});
