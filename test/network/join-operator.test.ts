// What an operator is told of a `join` service, whose balancer has no flows to go by.
import assert from 'node:assert/strict';
import { toChildArray } from 'preact';
import { History } from '../../src/agent/page/history.js';
import { view } from '../../src/agent/page/view.js';
import { endpoint, VIP } from '../../testbed/addresses.js';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { addresses, NameServer, setResolvConf } from '../discovery/name-server.js';
import { needs } from '../support/needs.js';
import { askAll, JoinedLab, KEY, QuicConnection, SERVER_PORT, serversOf, TcpConnection } from './joined.js';
import { get, METRICS } from './status-peers.js';

const textOf = (node): string =>
  typeof node === 'string' ? node : toChildArray(node.props.children).map(textOf).join(' ');

const OTHER_KEY = 'ff'.repeat(16);

describe('operating joined servers', function () {
  this.timeout(120_000);
  let lab: JoinedLab;
  beforeEach(function () {
    needs(this, ...LAB_TOOLS, 'nft');
  });
  afterEach(() => lab?.net.close());

  const servers = async () => (await lab.status()).services[0].servers;
  const becomes = (states: string) => {
    let seen: string;
    return until(
      () => `${states}, not ${seen}`,
      async () => (seen = (await servers()).map(({ state }) => state).join()) === states,
    );
  };

  it('shows replies, a drain and a silence, and no count of flows', async () => {
    lab = new JoinedLab({ service: { health: false } });
    await lab.begin(lab.balancers, ['--metrics', METRICS]);
    await lab.connect(8);
    await lab.onServer(lab.servers[0], '--drain').succeeded();
    await lab.onServer(lab.servers[1], '--remove').succeeded();
    await until('the cause', async () => (await servers())[1].silence?.reason === 'not_joined');

    assert.deepEqual(
      (await servers()).map((each) => [each.state, each.drained_itself, each.flows, each.tcp.flows]),
      [
        ['drained', true, null, null],
        ['silent', false, null, null],
      ],
    );
    const { stdout } = await lab.run('status');
    assert.match(stdout, /REPLIES.*\n.*web-1.* drained itself .*\n.*web-2.* silent, in use /);
    assert.match(stdout, /no heartbeat is answered by web-2: it has not joined/);
    assert.doesNotMatch(stdout, /FLOWS|PORTS/);
    const page = view(await lab.status(), { history: new History(), filter: '', pages: new Map() })
      .map(textOf)
      .join(' ');
    assert.match(page, /From it .*by quiclb-xdp join --drain on it.*it has not joined/);
    assert.doesNotMatch(page, /Flows|New flows/);
    const { body } = await get(lab, '/metrics');
    assert.match(body, /^quiclb_server_drained_itself\{service="web",server="web-1"\} 1$/m);
    assert.match(body, /^quiclb_server_silent\{service="web",server="web-2"\} 1$/m);
    assert.doesNotMatch(body, /^quiclb_(tcp_)?server_flows/m);
    assert.equal((await get(lab, '/health')).status, 503);

    // No heartbeat will ever lift either of them.
    lab.write({ forward: 'nat', tunnel: undefined });
    await lab.run('reload');
    await becomes('up,up');
    assert.deepEqual(serversOf(await lab.connect(8)), ['web-1', 'web-2']);
  });

  it('tells a server with the wrong key why it hears no balancer', async () => {
    lab = await new JoinedLab({ servers: 1 }).begin();
    const warnings = async () => (await lab.onServer(lab.servers[0], '--status').succeeded()).stderr;
    await until('a balancer to be heard', async () => (await warnings()) === '');
    lab.write({ tunnel: { key: OTHER_KEY } });
    await lab.join();
    await until('the warning', async () => /no balancer of web .* another key/s.test(await warnings()));
  });

  it('foretells what a reload does to the connections, and whether the servers have the keys (long)', async () => {
    lab = await new JoinedLab().begin();
    const connections = await lab.connect(6);
    const foretold = async (service: object) => {
      lab.write(service);
      const { stdout, stderr } = await lab.run('reload', '--dry-run');
      assert.doesNotMatch(stdout + stderr, new RegExp(`${KEY}|${OTHER_KEY}`));
      return stderr.replace(/^.*(may be read|has no effect).*\n/gm, '').replace(/\s+/g, ' ') + stdout;
    };
    assert.match(
      await foretold({ forward: 'nat', tunnel: undefined }),
      /end up to 24 connections of service web: "forward" changes from join to nat/,
    );
    assert.match(
      await foretold({ tunnel: { key: OTHER_KEY } }),
      /no client of service web would reach web-1, web-2: each has another "tunnel" key/,
    );
    assert.match(
      await foretold({ tunnel: { key: [KEY, OTHER_KEY] } }),
      /^~ service web: tunnel: key <hidden>\n/,
    );
    await lab.join([lab.servers[0]]);
    assert.match(await foretold({ tunnel: { key: [OTHER_KEY, KEY] } }), /would reach web-2: it has another/);
    lab.pool.pop();
    const own = connections.filter(({ server }) => server === 'web-2').length;
    assert.match(
      await foretold({}),
      new RegExp(`end up to ${own} connections of service web: server web-2 is removed`),
    );
    await askAll(connections);

    lab.write({ forward: 'nat', tunnel: undefined });
    await lab.run('reload');
    await becomes('up');
    await lab.onServer(lab.servers[0], '--remove').succeeded();
    await lab.connect(1);
    assert.match(await foretold({}), /web-1: it has not joined.*end up to 4 connections.*from nat to join/);
    await lab.run('reload');
    assert.doesNotMatch((await lab.run('connections', '--json')).stdout, /"nat_port": ?\d/);
  });

  it('withdraws its routes when the last server has drained itself (long)', async () => {
    lab = await new JoinedLab({ servers: 1, top: { announce: { table: 100, withdraw: 0 } } }).begin();
    const isAnnounced = () => lab.balancer.ip('route show table all').includes(`${VIP[4]} dev lo table 100`);
    await until('the route', isAnnounced);
    await lab.onServer(lab.servers[0], '--drain').succeeded();
    await until('its withdrawal', () => !isAnnounced());
    await lab.onServer(lab.servers[0], '--undrain').succeeded();
    await until('its return', isAnnounced);
  });

  it("traces second chances, claims and replies by the client's address (long)", async () => {
    lab = await new JoinedLab({ servers: 3 }).begin();
    for (const family of [4, 6] as const) {
      const connection = await new TcpConnection(lab.client, family).open();
      const client = lab.client.address[family];
      await lab.run('drain', connection.server);
      const trace = lab.start('trace', '--json', '--client', client, '--rate', '1000');
      await trace.line(/^tracing/);
      await connection.ask();
      await trace.line(/"reply":true/);
      await trace.stop();
      await lab.run('undrain', connection.server);

      const decisions = trace.stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line));
      const ends = [endpoint(client, connection.socket.localPort), endpoint(VIP[family], 443), 'tcp'];
      for (const each of decisions) assert.deepEqual([each.client, each.destination, each.protocol], ends);
      const toOwner = decisions.filter(({ server }) => server === connection.server);
      assert.deepEqual([...new Set(toOwner.map(({ outcome }) => outcome))].slice(0, 3), [
        'forward_second_chance',
        'forward_claimed',
        'forward_reply',
      ]);
    }
  });

  for (const lookup of [{ address: `web.example.com:${SERVER_PORT}` }, { srv: '_https._udp.example.com' }]) {
    it(`keeps a server that has left DNS until its idle TCP connection ends, by ${Object.keys(lookup)}${'srv' in lookup ? ' (long)' : ''}`, async function () {
      needs(this, '/etc/resolv.conf');
      lab = new JoinedLab({ service: { servers: [lookup], idle_timeout: '1s' } });
      const names = new NameServer(lab.client, lab.client.address[4]);
      setResolvConf(lab.balancer, `nameserver ${lab.client.address[4]}\n`);
      const publish = (hosts = lab.servers) =>
        (names.records = [
          ...addresses(
            'web.example.com',
            hosts.map(({ address }) => address[4]),
          ),
          {
            name: '_https._udp.example.com',
            type: 'SRV',
            ttl: 1,
            data: { target: 'web.example.com', port: SERVER_PORT, weight: 1 },
          },
        ]);
      const third = lab.addServer();
      publish();
      await lab.begin();
      const connections = await lab.connect(12);
      const kept = connections.find((each) => each.server === 'web-1' && each instanceof TcpConnection);
      await Promise.all(
        connections.map((each) => each instanceof TcpConnection && each !== kept && each.close()),
      );

      // web-2 has none, so its removal shows that the wait of web-1 is over too.
      publish([third]);
      await becomes('leaving,up');
      await kept.ask();
      assert.equal((await new QuicConnection(lab.client, 4).open()).server, 'web-3');
      await (kept as TcpConnection).close();
      await becomes('up');
    });
  }
});
