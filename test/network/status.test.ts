import assert from 'node:assert/strict';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot, until } from '../../testbed/netns.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { judge } from '../support/verdicts.js';
import { udpSocket } from '../support/udp.js';
import {
  CLIENT4,
  configure,
  openPeers,
  output,
  server,
  service,
  shortHeader,
  startAttach,
  TOKEN_KEY,
  VIP4,
  type Peers,
} from './status-peers.js';

describe('status', function () {
  let lab: Lab, peers: Peers;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ servers: 4 });
    peers = openPeers(lab);
    // For the server that has no next hop.
    lab.balancer.ip('route add throw 203.0.113.5');
  });

  afterEach(() => lab?.net.close());

  const used = ({ tables }) =>
    Object.fromEntries(tables.map(({ name, used, confirmed }) => [name, [used, confirmed]]));

  it('says that nothing is attached', async () => {
    assert.match(await output(lab, 'status'), /^No balancer is attached/);
    assert.deepEqual(JSON.parse(await output(lab, 'status', '--json')), { balancers: [] });
    const { status, stdout, stderr } = await lab.start('status', 'eth0').exited;
    assert.deepEqual([status, stdout], [1, '']);
    assert.match(stderr, /no balancer is attached to eth0/);
  });

  it('keeps the names and types of its JSON, and counts what was sent', async () => {
    await startAttach(lab, [service({ retry: { mode: 'active', keys: [TOKEN_KEY] } })]).line('attached');
    await peers.client.send('for the host', VIP4, 9);
    await peers.sendTo(1);
    const { address, port } = await peers.sendTo(1);
    await peers.servers[0].send(Buffer.alloc(50), address, port);
    await peers.client.receive();
    await peers.drawRetry();

    const json = await output(lab, 'status', '--json');
    assert.ok(!json.includes(TOKEN_KEY.key) && !json.includes(TOKEN_KEY.iv));
    const [{ id, other, services, handoffs, ...balancer }] = JSON.parse(json).balancers;
    assert.match(id, /^[0-9a-f]{16}$/);
    assert.deepEqual(
      handoffs.map(({ to, lost }) => `${to} ${lost}`),
      ['relay 0', 'agent 0', 'socket 0'],
    );
    assert.ok(other.outcomes.pass_other > 0 && other.drops.forged_relay === 0);
    const table = (name, used) => ({ name, capacity: 262144, used, confirmed: 0 });
    assert.deepEqual(balancer, {
      name: 'eth0',
      interfaces: [{ name: 'eth0', mode: 'native', implicit: false }],
      generation: 1,
      config_file: `${lab.net.folder}/conf.json`,
      config_state: 'loaded',
      warnings: [],
      agent_running: true,
      tables: [table('flows', 1), table('translations', 1), table('learned_cids', 0), table('admissions', 0)],
    });

    const happened = (counts) => Object.fromEntries(Object.entries(counts).filter(([, count]) => count));
    const [{ outcomes, drops, events, retry, servers, ...web }] = services;
    assert.deepEqual(web, {
      name: 'web',
      listen: ['192.0.2.2:443', '[2001:db8::2]:443'],
      protocols: ['quic'],
      forward: 'nat',
      health_checks: false,
      discovery: [],
      routing: null,
      tcp: null,
    });
    assert.deepEqual([outcomes, drops, events].map(happened), [
      { forward_cid: 2, forward_reply: 1, agent_initial: 1 },
      {},
      { initials: 1, flows_created: 1 },
    ]);
    assert.deepEqual(
      { ...retry, drops: happened(retry.drops) },
      {
        mode: 'active',
        configured_mode: 'active',
        active: true,
        tcp: false,
        token_format: 'shared-state',
        without_agent: 'forward',
        outcomes: { retry_sent: 1, admitted: 0 },
        drops: {},
      },
    );
    assert.deepEqual(servers[0], {
      name: 'web-1',
      address: '192.0.2.21:8443',
      weight: 1,
      state: 'up',
      accepting: true,
      origin: null,
      leaving: false,
      down: false,
      drained: false,
      drained_itself: false,
      silence: null,
      silent: false,
      no_next_hop: false,
      unhealthy: false,
      starting: false,
      by_protocol: { quic: { accepting: true, health: null } },
      backup: false,
      packets: 2,
      bytes: 256,
      reply_packets: 1,
      reply_bytes: 78,
      flows: 1,
      ports: 1,
      tcp: null,
      group: null,
      health: null,
      unroutable_cids: 0,
      offers: 0,
      cid_mismatch: false,
      reclaimed: { under_10s: 0, under_30s: 0, under_60s: 0, under_120s: 0, longer: 0, idle_ms: 0 },
    });
  });

  it('shows each state of a server, drops by reason, and the fate of Initials with no agent', async () => {
    const servers = [
      server(1),
      server(2, { backup: true }),
      server(3, { down: true }),
      server(4),
      server(5, { address: '203.0.113.5' }),
      server(6, { address: '192.0.2.21:9' }),
    ];
    const retry = { mode: 'active', token_format: 'no-shared-state' };
    await startAttach(
      lab,
      [service({ servers, retry, health: true }), service({ name: 'second', listen: `${VIP4}:444` })],
      '--oneshot',
    ).succeeded();
    await lab.run('drain', 'eth0', 'web-4');
    inspectBalancer(lab.balancer, (balancer) =>
      judge(balancer, balancer.services[0].servers[5].slot, 'no_answer'),
    );
    await peers.client.send(shortHeader('080005'), VIP4, 443);
    await peers.sendTo(1);

    assert.deepEqual(
      (await lab.status()).services[0].servers.map(({ state, accepting }) => `${state} ${accepting}`),
      ['up true', 'backup false', 'down false', 'drained false', 'no_next_hop true', 'unhealthy false'],
    );
    const text = await output(lab, 'status', '--service', 'web');
    assert.match(text, /agent +not running/);
    assert.match(text, /web-1 \(192.0.2.21:8443\) +up +1 +100.0% +1 +128 B +1 +1\n/);
    assert.match(text, /web-5 \(203.0.113.5\) +no next hop/);
    assert.match(text, /dropped +no_next_hop 1\n/);
    assert.match(text, /with no agent, Initials that need it are dropped/);
    assert.doesNotMatch(text, /second/);
  });

  it('counts the live entries of the tables, until they expire', async () => {
    await startAttach(
      lab,
      [service(), service({ name: 'brief', listen: `${VIP4}:444`, idle_timeout: '1s' })],
      '--oneshot',
    ).succeeded();
    for (let flows = 0; flows < 5; flows++) await peers.sendTo(1, udpSocket(lab.client, CLIENT4));
    await peers.client.send(shortHeader('080001'), VIP4, 444);
    await peers.servers[0].receive();
    await until('the brief flow to expire', async () => used(await lab.status()).flows[0] === 5);
    assert.deepEqual(used(await lab.status()), { flows: [5, 0], translations: [5, 0], learned_cids: [0, 0] });
  });

  it('watches rates through a reload, and ends on a signal or when its reader leaves', async () => {
    await startAttach(lab, [service()], '--oneshot').succeeded();
    const watch = lab.start('status', '--watch');
    await watch.line('PACKETS/S');
    configure(lab, service({ servers: [server(1), server(3)] }));
    await lab.run('reload', 'eth0');
    await watch.line('generation 2');
    const sender = setInterval(() => void peers.client.send(shortHeader('080003'), VIP4, 443), 20);
    await watch.line(/web-3 .* 100\.0% +[1-9]\d* .*bit\/s/).finally(() => clearInterval(sender));
    assert.equal((await watch.stop('SIGINT')).status, 0);

    const pipeline = ['-c', '"$@" | head -n 1', 'sh', process.execPath, `${projectRoot}dist/cli/main.js`];
    const { stdout } = await lab.balancer.run('sh', [...pipeline, 'status', '--watch', '--json']);
    assert.equal(JSON.parse(stdout).balancers[0].generation, 2);
  });
});
