import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_CONNECTIONS } from '../../src/agent/metrics/listener.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot, until } from '../../testbed/netns.js';
import { httpGet } from '../../testbed/tcp.js';
import { needs } from '../support/needs.js';
import {
  CLIENT4,
  configure,
  get,
  getAll,
  METRICS,
  openPeers,
  output,
  server,
  service,
  startAttach,
  TOKEN_KEY,
  VIP4,
  type Peers,
} from './status-peers.js';

const EXAMPLES = join(projectRoot, 'examples/monitoring');
const AWKWARD_NAME = 'a "b" \\n{c},d=é $1';

const RELEASED = [
  'process_cpu_seconds_total counter',
  'process_resident_memory_bytes gauge',
  'process_start_time_seconds gauge',
  'quiclb_drops_total counter service reason',
  'quiclb_events_total counter service event',
  'quiclb_generation gauge',
  'quiclb_handoff_frames_total counter to',
  'quiclb_handoff_taken_total counter to',
  'quiclb_interface_info gauge interface mode',
  'quiclb_packets_total counter service outcome',
  'quiclb_retry_active gauge service',
  'quiclb_retry_drops_total counter service reason',
  'quiclb_retry_mode gauge service mode',
  'quiclb_retry_packets_total counter service outcome',
  'quiclb_server_accepting gauge service server',
  'quiclb_server_bytes_total counter service server',
  'quiclb_server_cid_mismatch gauge service server',
  'quiclb_server_flows gauge service server',
  'quiclb_server_healthy gauge service server',
  'quiclb_server_info gauge service server address state',
  'quiclb_server_offers_total counter service server',
  'quiclb_server_packets_total counter service server',
  'quiclb_server_ports gauge service server',
  'quiclb_server_protocol_healthy gauge service server protocol',
  'quiclb_server_reclaimed_idle_seconds histogram service server le',
  'quiclb_server_reply_bytes_total counter service server',
  'quiclb_server_reply_packets_total counter service server',
  'quiclb_server_unroutable_cids_total counter service server',
  'quiclb_server_weight gauge service server',
  'quiclb_service_info gauge service forward',
  'quiclb_table_capacity_entries gauge table',
  'quiclb_table_confirmed_entries gauge table',
  'quiclb_table_used_entries gauge table',
];

describe('attach --metrics', function () {
  let lab: Lab, peers: Peers;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS, 'ss');
    lab = new Lab({ servers: 4 });
    peers = openPeers(lab);
  });

  afterEach(() => lab?.net.close());

  async function startAgent(services = [service()], address = METRICS) {
    const agent = startAttach(lab, services, '--metrics', address);
    await agent.line('attached');
    return agent;
  }

  const everyFeature = () => [
    service({ retry: { mode: 'active', keys: [TOKEN_KEY] } }),
    service({ name: AWKWARD_NAME, listen: `${VIP4}:444`, health: true, servers: [server(4)] }),
  ];
  const listening = () => lab.balancer.exec('ss', '-Hltn').match(/\S+:\d+/g) ?? [];
  const holdPort = (port) =>
    lab.balancer
      .node(
        `(await import('node:http')).createServer((_, r) => r.end()).listen(${port}, '127.0.0.1', () => console.log('held'))`,
      )
      .line('held');

  it('serves the released names, as promtool wants them, with no key', async function () {
    needs(this, 'promtool');
    await startAgent(everyFeature());
    await peers.sendTo(2);
    await peers.drawRetry();

    const { type, body } = await get(lab, '/metrics');
    assert.match(type, /^text\/plain; version=0.0.4/);
    execFileSync('promtool', ['check', 'metrics'], { input: body });
    const families = [...body.matchAll(/^# TYPE (.*)\n(.*)/gm)].map(([, nameAndType, sample]) =>
      [nameAndType, ...(sample.match(/\w+(?==")/g) ?? [])].join(' '),
    );
    assert.deepEqual(families.sort(), RELEASED);
    for (const line of [
      'quiclb_packets_total{service="web",outcome="forward_cid"} 1',
      'quiclb_drops_total{service="web",reason="no_server"} 0',
      'quiclb_server_bytes_total{service="web",server="web-2"} 128',
      'quiclb_retry_packets_total{service="web",outcome="retry_sent"} 1',
      'quiclb_retry_mode{service="web",mode="active"} 1',
    ]) {
      assert.ok(body.split('\n').includes(line), line);
    }
    assert.ok(!body.includes(TOKEN_KEY.key));
  });

  it("counts TCP in series of its own, and leaves QUIC's alone", async () => {
    await startAgent([service({ protocols: ['quic', 'tcp'], servers: [server(1)] })]);
    await peers.sendTo(1);
    const request = { from: CLIENT4, address: VIP4, port: 443, path: '/', timeoutMs: 10_000 };
    // Nothing listens on the server's TCP port: one SYN goes there, and one reset comes back.
    await assert.rejects(httpGet(lab.client, { ...request, ending: 'client' }), /ECONNREFUSED/);

    const counted = (await get(lab, '/metrics')).body.match(
      /^quiclb_\w*(packets_total|flows)\{service="web".* [1-9]\d*$/gm,
    );
    assert.deepEqual(counted.sort(), [
      'quiclb_packets_total{service="web",outcome="forward_cid"} 1',
      'quiclb_server_flows{service="web",server="web-1"} 1',
      'quiclb_server_packets_total{service="web",server="web-1"} 1',
      'quiclb_tcp_packets_total{service="web",outcome="forward_hash"} 1',
      'quiclb_tcp_packets_total{service="web",outcome="forward_reply"} 1',
      'quiclb_tcp_server_packets_total{service="web",server="web-1"} 1',
      'quiclb_tcp_server_reply_packets_total{service="web",server="web-1"} 1',
    ]);
  });

  it('is scraped by Prometheus, which can answer every query of the dashboard', async function () {
    needs(this, 'prometheus');
    this.timeout(150_000);
    await startAgent(everyFeature().map((each) => ({ ...each, protocols: ['quic', 'tcp'] })));
    const config = readFileSync(join(EXAMPLES, 'prometheus.yml'), 'utf8').replaceAll('15s', '2s');
    lab.net.file('alerts.yml', readFileSync(join(EXAMPLES, 'alerts.yml')));
    const address = '127.0.0.1:9090';
    await lab.balancer
      .spawn('prometheus', [
        `--config.file=${lab.net.file('prometheus.yml', config)}`,
        `--storage.tsdb.path=${lab.net.folder}/data`,
        `--web.listen-address=${address}`,
      ])
      .line('ready to receive');
    async function query(...expressions: string[]) {
      const paths = expressions.map((each) => `/api/v1/query?query=${encodeURIComponent(each)}`);
      return (await getAll(lab, paths, { address })).map(({ status, body }) => {
        assert.equal(status, 200, body);
        return JSON.parse(body).data.result;
      });
    }
    const scrapedTwice = async () => (
      await sleep(500),
      (await query('rate(quiclb_generation[5m])'))[0].length > 0
    );
    await until('two scrapes', scrapedTwice, 90_000);

    // Without the conditions that hide series while all is well.
    const { panels } = JSON.parse(readFileSync(join(EXAMPLES, 'dashboard.json'), 'utf8'));
    const expressions = panels
      .flatMap(({ targets }) => targets)
      .map(({ expr }) => expr.replace('$__rate_interval', '5m').replace(/\$instance|\$service/g, '.+'))
      .map((expr) => expr.replace(/ > 0$| or vector\(0\)$/, '').replace('unhealthy|', 'up|'));
    const [services, ...results] = await query('quiclb_service_info', ...expressions);
    assert.deepEqual(services.map(({ metric }) => metric.service).sort(), [AWKWARD_NAME, 'web']);
    assert.deepEqual(
      expressions.filter((_, index) => results[index].length === 0),
      [],
    );
  });

  it('listens only where told, follows reloads, and is healthy while every service has a server', async () => {
    const agent = await startAgent();
    assert.deepEqual(listening(), [METRICS]);
    assert.deepEqual(await get(lab, '/health'), {
      status: 200,
      type: 'text/plain; charset=utf-8',
      body: 'ok\n',
    });
    assert.equal((await get(lab, '/conf.json')).status, 404);
    assert.equal((await get(lab, '/metrics', { method: 'POST' })).status, 405);

    configure(lab, service({ servers: [server(3)] }));
    await lab.run('reload', 'eth0');
    await agent.line('generation 2');
    await lab.run('drain', 'eth0', 'web-3');
    const { body } = await get(lab, '/metrics?any=query');
    assert.match(body, /^quiclb_server_info.*"web-3".*state="drained"/m);
    assert.doesNotMatch(body, /web-1/);
    const health = await get(lab, '/health');
    assert.deepEqual([health.status, health.body], [503, 'web: no healthy server takes new connections\n']);
  });

  it('listens where conf.json says, and tells a reload that this needs a new agent', async () => {
    const conf = (metrics) => lab.net.file('conf.json', { metrics, services: [service()] });
    await lab.start('attach', 'eth0', '-c', conf('127.0.0.1:9464')).line('attached');
    assert.match(lab.balancer.exec('curl', '--silent', 'http://127.0.0.1:9464/metrics'), /^quiclb_/m);
    conf('127.0.0.1:9465');
    assert.match((await lab.start('reload').succeeded()).stderr, /"metrics" when it starts/);
  });

  it('answers while idle clients crowd it, and stops without waiting for them', async () => {
    const agent = await startAgent();
    const crowd = lab.balancer.node(`
      import { connect } from 'node:net';
      for (let i = 0; i < ${MAX_CONNECTIONS + 100}; i++)
        connect(9464, '127.0.0.1').on('error', () => {}).on('close', () => console.log('closed')).resume().write('GET /metrics HT');`);
    await crowd.line('closed', { count: 100, timeoutMs: 20_000 });
    assert.equal((await get(lab, '/metrics')).status, 200);
    assert.ok(crowd.running);
    assert.equal((await agent.stop()).status, 0);
  });

  it('attaches nothing with an address that is bad, foreign or busy', async () => {
    await holdPort(9464);
    const cases = [
      [['9464'], 2, /not a host and a port/],
      [['127.0.0.1:9465', '--oneshot'], 2, /--oneshot runs none/],
      [['203.0.113.1:9464'], 1, /no such address/],
      [[METRICS], 1, /the port is taken/],
    ];
    for (const [options, expected, message] of cases) {
      const { status, stderr } = await startAttach(lab, [service()], '--metrics', ...options).exited;
      assert.match(stderr, message);
      assert.equal(status, expected);
    }
    assert.match(await output(lab, 'status'), /No balancer/);
    assert.equal(
      (await lab.start('attach', 'eth9', '-c', configure(lab, service()), '--metrics', '[::1]:9464').exited)
        .status,
      2,
    );
  });

  it('takes the port over from the agent that it replaces, and from nobody else', async () => {
    const first = await startAgent();
    await holdPort(9465);
    const { stderr } = await startAttach(lab, [service()], '--metrics', '127.0.0.1:9465').exited;
    assert.match(stderr, /the port is taken/);
    assert.ok(first.running);

    await startAgent([service({ servers: [server(3)] })], ':9464');
    assert.match((await get(lab, '/metrics', { address: '[::1]:9464' })).body, /^quiclb_generation 2$/m);
    await first.succeeded();
  });
});
