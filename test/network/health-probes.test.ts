// Each kind of probe against stock servers, and the reason that each kind of failure is given.
import assert from 'node:assert/strict';
import { Handshake } from '../../src/balancer/probe/handshake.js';
import { VIP } from '../../testbed/addresses.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { createSite, PEER_TOOLS, startServer } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { listen, QUICK_CHECKS, startAgent, startEchoes, write } from './echoes.js';

const NGINX = `
  listen 8443 ssl;
  listen 8080;
  quic_retry on;
  location = /ready { return 204; }
  location = /busy { return 503; }
  location = /drop { return 444; }
  }
  server {
    listen 192.0.2.21:8444 quic;
    listen 8444 ssl;
    ssl_reject_handshake on;`;

const FIREWALL = `table inet test { chain input { type filter hook input priority filter
  udp dport 7001 drop
  udp dport 7002 reject with icmpx admin-prohibited
}
}`;

// As Knot does, the servers on these ports ignore a packet of a reserved version.
const NO_NEGOTIATION =
  'table inet knot { chain input { type filter hook input priority filter; udp dport { 8443, 8444 } @th,72,32 0x1a2a3a4a drop; }; }';

const INVALID_TOKEN = 0x0b;
const handshake = { probe: 'handshake', server_name: 'example.com' };
const [NGINX_AT, NGTCP2_AT] = ['192.0.2.21:8443', '192.0.2.22:8443'];

/** The server's address, its service's settings, and the failure to expect, if any. */
const CASES = {
  'a handshake with nginx, through its Retry': [NGINX_AT, handshake],
  'a handshake with ngtcp2': [NGTCP2_AT, { probe: 'handshake' }],
  'a server that sends no Version Negotiation': [NGTCP2_AT, {}],
  'one that wants a name too': ['192.0.2.21:8444', {}],
  'one that is asked for nothing else': [
    NGTCP2_AT,
    { probe: 'version-negotiation' },
    'no_answer',
    /"handshake"/,
  ],
  'an open TCP port': [NGINX_AT, { probe: 'tcp' }],
  HTTPS: [NGINX_AT, { probe: 'http', path: '/ready', server_name: 'example.com' }],
  HTTP: [NGINX_AT, { probe: 'http', path: '/ready', port: 8080 }],
  'a protocol that nginx lacks': [
    NGINX_AT,
    { ...handshake, alpn: 'doq' },
    'handshake_refused',
    /no protocol in "alpn"/,
  ],
  'a name that nginx rejects': [
    '192.0.2.21:8444',
    handshake,
    'handshake_refused',
    /does not know the "server_name"/,
  ],
  'a server without version 1': ['192.0.2.21:443', handshake, 'other_version', /version 1/],
  'a server that refuses as mvfst does': ['192.0.2.22:443', {}, 'no_version', /no usable QUIC version/],
  'a server that refuses as Envoy does': ['192.0.2.22:7004', {}, 'no_version', /no usable QUIC version/],
  'the wrong port': ['192.0.2.21:7000', {}, 'port_closed', /nothing listens/],
  'the wrong port, over IPv6': ['[2001:db8::21]:7000', handshake, 'port_closed', /nothing listens/],
  'a firewall that drops': ['192.0.2.22:7001', {}, 'no_answer', /no answer.*firewall/],
  'a firewall that rejects': ['192.0.2.22:7002', {}, 'firewall', /a firewall rejects/],
  'a firewall that rejects, over IPv6': ['[2001:db8::22]:7002', {}, 'firewall', /a firewall rejects/],
  'a closed TCP port': [NGTCP2_AT, { probe: 'tcp' }, 'port_closed', /nothing listens/],
  'a bad HTTP status': [NGINX_AT, { probe: 'http', path: '/busy' }, 'http_status', /HTTP status 503/],
  'no HTTP answer': [
    NGINX_AT,
    { probe: 'http', path: '/drop', port: 8080 },
    'connection_lost',
    /without an answer/,
  ],
  'TLS to a plain port': [
    NGINX_AT,
    { probe: 'http', port: 8080, tls: true },
    'tls_failed',
    /TLS handshake fails/,
  ],
};

/** Waits until the first server of a service has this reason, and returns its `health` as `status --json` gives it. */
async function healthReaches(lab, service, reason) {
  let health;
  const look = () => {
    health = lab.lastStatus.services.find(({ name }) => name === service).servers[0].health;
    return health?.reason === reason && health;
  };
  const read = async () => {
    const { stdout } = await lab.run('status', '--json');
    lab.lastStatus = JSON.parse(stdout).balancers[0];
    return look();
  };
  return (lab.lastStatus && look()) || until(() => `${reason}, not ${JSON.stringify(health)}`, read);
}

describe('health probes', function () {
  let lab, ngtcp2;
  const startedAt = Date.now();

  before(async function () {
    needs(this, ...LAB_TOOLS, ...PEER_TOOLS, 'nft');
    const debian = await trixie(this);
    lab = new Lab({ forward: 'l2' });
    const [first, second] = startEchoes(lab);
    const site = createSite(lab.net);
    [, ngtcp2] = await Promise.all([
      debian.startNginx(first.host, site, { address: '192.0.2.21', port: 8443, server: NGINX }),
      startServer(second.host, site, { address: '192.0.2.22', port: 8443, verbose: true }),
    ]);
    first.versions = 'ff00001d';
    second.versions = 'faceb00f' + '5a6a7a8a';
    listen(second.host, '192.0.2.22', 7004, (probe, peer, socket) =>
      socket.send(Buffer.from(probe.subarray(0, 23)).fill(0, 1, 5), peer.port, peer.address),
    );
    second.host.exec('nft', '-f', lab.net.file('firewall.nft', FIREWALL));
    for (const { host } of [first, second]) host.exec('nft', NO_NEGOTIATION);

    const services = Object.entries(CASES).map(([name, [address, health]], index) => ({
      name,
      listen: `${VIP[4]}:${1000 + index}`,
      servers: [{ name: 'web', address }],
      health: { ...QUICK_CHECKS, interval: '300ms', fall: 4, ...health },
    }));
    await startAgent(lab, { services });
  });

  after(() => lab?.net.close());

  for (const [name, [, , reason = 'answered', words = /it answers/]] of Object.entries(CASES)) {
    it(`find ${reason} in ${name}`, async () => {
      const { verdict, message, since } = await healthReaches(lab, name, reason);
      assert.equal(verdict, reason === 'answered' ? 'healthy' : 'unhealthy');
      assert.match(message, words);
      assert.ok(startedAt <= Date.parse(since) && Date.parse(since) <= Date.now());
    });
  }

  it("tell the server's CID, and whether it took a token", async () => {
    let handshake: Handshake;
    const socket = listen(lab.client, '0.0.0.0', 5000, (data) => handshake.receive(data));
    const answerTo = (token?: Buffer) => {
      handshake = new Handshake({ alpn: ['h3'], token }, (data) => socket.send(data, 8443, '192.0.2.21'));
      return until('an answer', () => (handshake.answer.kind === 'silent' ? undefined : handshake.answer));
    };
    const answer = await answerTo();
    assert.ok(answer.kind === 'accepted');
    assert.deepEqual([answer.retried, answer.serverCid.length], [true, 20]);

    const refusal = await answerTo(Buffer.alloc(60));
    assert.equal(refusal.kind === 'closed' && refusal.errorCode, INVALID_TOKEN);
  });

  it('close the connection that they open', async () => {
    assert.match(await ngtcp2.line('Initial CONNECTION_CLOSE'), /frm rx .*NO_ERROR/);
  });
});

describe('health probes under direct return', function () {
  let lab, agent, site;
  const MODES = { l2: 8001, ipip: 8002, gue: 8003 };
  const serve = (port) => startServer(lab.servers[0], site, { address: VIP[4], port });

  before(async function () {
    needs(this, ...LAB_TOOLS, ...PEER_TOOLS);
    lab = new Lab({ forward: 'l2' });
    site = createSite(lab.net);
    const [first, second] = startEchoes(lab);
    second.host.ip(`address delete ${VIP[4]}/32 dev lo`);
    const service = (name, forward, port, address, health) => ({
      name,
      forward,
      listen: `${VIP[4]}:${port}`,
      servers: [{ name: 'web', address }],
      health: { ...QUICK_CHECKS, interval: '300ms', fall: 4, ...health },
    });
    const services = [
      ...Object.entries(MODES).map(([mode, port]) => service(mode, mode, port, '192.0.2.21', handshake)),
      service('refusing', 'l2', 443, '192.0.2.21', {}),
      service('no address', 'l2', 8004, '192.0.2.22', {}),
      service('tcp', 'gue', 8005, '192.0.2.21', { probe: 'tcp', port: 8080 }),
      service('stopped', 'l2', 8006, '192.0.2.21', handshake),
    ];
    first.versions = 'faceb00f';
    first.host.spawn(process.execPath, ['-e', "net.createServer().listen(8080, '192.0.2.21')"]);
    write(lab, { services });
    await Promise.all([...[...Object.values(MODES), 8005].map(serve), lab.decap([first.host])]);
    agent = await lab.attach();
  });

  after(() => lab?.net.close());

  for (const mode of Object.keys(MODES))
    it(`complete a handshake through ${mode}`, () => healthReaches(lab, mode, 'answered'));

  it("connect by TCP to the server's own address", () => healthReaches(lab, 'tcp', 'answered'));

  it('read the versions on offer', () => healthReaches(lab, 'refusing', 'no_version'));

  it('suggest that a silent server lacks the service address', async () => {
    await healthReaches(lab, 'no address', 'no_answer');
    const { stdout } = await lab.run('status', '--service', 'no address');
    assert.match(
      stdout,
      /web is unhealthy since [-\d]+ [:\d]+ UTC: no answer .*service address not on the server/,
    );
  });

  it('log why a server fails, and date its return', async () => {
    const failed = await healthReaches(lab, 'stopped', 'port_closed');
    await agent.line(/server web of stopped .*: nothing listens on its port/);
    await serve(8006);
    const returned = await healthReaches(lab, 'stopped', 'answered');
    assert.ok(returned.since > failed.since);
    await agent.line(/server web of stopped answers health checks again, after \d+ s/);
  });
});
