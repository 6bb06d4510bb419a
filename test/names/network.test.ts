import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { FirstFlight } from '../../src/agent/names/first-flight.js';
import { HOLD_LIMITS } from '../../src/agent/names/waiting-room.js';
import { offeredVersions } from '../../src/balancer/probe/negotiation.js';
import { counterOf } from '../../src/compile/routes.js';
import { initialKeys } from '../../src/protection/keys.js';
import { sealInitial } from '../../src/protection/initial.js';
import { parseHeader } from '../../src/quic/header.js';
import { QUIC_VERSIONS } from '../../src/quic/version.js';
import {
  earlyDataOf,
  helloFor,
  initialsOf,
  initialWith,
  newConnection,
  POST_QUANTUM_SHARE,
  type Connection,
} from '../../testbed/client-hello.js';
import { LAB_TOOLS, type Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { attach, counted, countsIn, FAMILIES, reload, retryLab, tokenKey } from '../network/retry-peers.js';
import { readRetry } from '../quic/retry-inputs.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { Random } from '../support/random.js';
import { scatter, seal } from './flights.js';
import { cidOf, routedService, ROUTES, routingIn, SERVERS, standIns } from './routed-service.js';

const EMPTY = Buffer.alloc(0);
const shortHeader = (cid: Buffer) => Buffer.concat([Buffer.of(0x40), cid, randomBytes(40)]);
const twoInitials = (name: string, connection = newConnection()) =>
  initialsOf(helloFor(name, POST_QUANTUM_SHARE), connection);

/** What OpenSSL's client sends when it has heard nothing. */
function probe(connection: Connection): Buffer {
  return initialWith(connection, 2, Buffer.of(1));
}

/** What a client sends once it has heard from the server. */
function laterInitial(connection: Connection, dcid: Buffer): Buffer {
  const keys = initialKeys(connection.version, connection.dcid, 'client');
  return sealInitial({ ...connection, dcid, packetNumber: 5, payload: Buffer.of(1) }, keys, 1200);
}

describe('routing by server name', () => {
  let lab: Lab, peers: ReturnType<typeof standIns>;
  const holdDrops = (reason) =>
    inspectBalancer(lab.balancer, (balancer) =>
      Number(
        balancer
          .map('route_counts')
          .mmap()
          .readBigUInt64LE(8 * (balancer.bank.routeCountsStart + counterOf(reason))),
      ),
    );

  before(async function () {
    needs(this, ...LAB_TOOLS);
    lab = retryLab();
    peers = standIns(lab);
    await attach(lab, [routedService()], '--metrics', '127.0.0.1:9464');
  });
  after(() => lab?.net.close());

  it('follows the name and the protocol, in every version and family', async () => {
    for (const version of QUIC_VERSIONS) {
      for (const family of FAMILIES) {
        assert.match(await peers.connect('API.example.com', { version }, peers.socket(family)), /^api-\d$/);
        assert.equal(await peers.connect('a.b.example.org', { version }, peers.socket(family)), 'org');
      }
    }
    assert.equal(await peers.deliver(initialsOf(helloFor('a.example.org', 32, ['h3', 'doq']))), 'dns');
    assert.equal(await peers.connect('example.org'), 'default');
    assert.equal(await peers.connect(undefined), 'default');

    const { routes, unmatched } = await routingIn(lab);
    assert.deepEqual(
      [...routes.map(({ name, connections }) => [name, connections]), unmatched],
      [['api.example.com', 6], ['*.example.org', 6], ['*.example.org doq', 1], 2],
    );
    const fetched = lab.balancer.node(
      'console.log(await (await fetch("http://127.0.0.1:9464/metrics")).text())',
    );
    assert.match(
      (await fetched.succeeded()).stdout,
      /route_connections_total\{.*route="\*.example.org doq",group="dns"\} 1$/m,
    );
  });

  it('holds scattered Initials and 0-RTT, and forwards them unchanged and in order', async () => {
    const random = new Random(1);
    for (let round = 0; round < 10; round++) {
      const connection = newConnection({ version: random.pick(QUIC_VERSIONS) });
      const payloads = scatter(random, helloFor('www.example.org', 2 * POST_QUANTUM_SHARE));
      const initials = payloads.flatMap((payload) => seal(random, connection, [payload]));
      // What follows the datagram that completes the name may pass in the kernel, and so overtake.
      const flight = new FirstFlight();
      const needed = 1 + initials.findIndex((datagram) => flight.read(datagram, true) !== 'incomplete');
      assert.equal(await peers.deliver([earlyDataOf(connection), ...initials.slice(0, needed)]), 'org');
    }

    const connection = newConnection();
    const [first, second, third] = initialsOf(
      helloFor('www.example.org', 2 * POST_QUANTUM_SHARE),
      connection,
    );
    assert.equal(
      await peers.deliver([earlyDataOf(connection), third, first, first, earlyDataOf(connection), second]),
      'org',
    );
  });

  it('leaves the rest of a connection to the kernel', async () => {
    const [socket, connection] = [peers.socket(), newConnection()];
    const flight = twoInitials('www.example.org', connection);
    await peers.deliver(flight, socket);
    const before = countsIn(lab).agent_initial;
    for (const datagram of [flight[1], earlyDataOf(connection), laterInitial(connection, cidOf('org'))])
      assert.equal(await peers.deliver([datagram], socket), 'org');
    assert.equal(await peers.deliver([shortHeader(cidOf('org'))]), 'org');
    assert.equal(countsIn(lab).agent_initial, before);
  });

  it('lets one socket reach several groups, whatever its SCIDs and first DCIDs', async () => {
    for (const scid of [undefined, EMPTY, Buffer.from('the same')]) {
      const socket = peers.socket();
      const fields = scid ? { scid } : {};
      assert.equal(await peers.connect('www.example.org', fields, socket), 'org');
      assert.equal(
        await peers.connect('other.example', { ...fields, dcid: cidOf('dns') }, socket),
        'default',
      );
      assert.equal(
        await peers.connect('www.example.org', { ...fields, dcid: cidOf('api-1') }, socket),
        'org',
      );
    }
    const socket = peers.socket();
    assert.equal(await peers.connect('www.example.org', { scid: EMPTY }, socket), 'org');
    assert.equal(
      await peers.connect('other.example', { scid: EMPTY, dcid: cidOf('org') }, socket),
      'default',
    );
  });

  it('sends a later Initial after its handshake, or to the server that it names', async () => {
    const [socket, connection] = [peers.socket(), newConnection({ scid: EMPTY })];
    await peers.deliver(twoInitials('www.example.org', connection), socket);
    assert.equal(await peers.deliver([laterInitial(connection, Buffer.alloc(8, 0xff))], socket), 'org');
    assert.equal(await peers.deliver([laterInitial(newConnection(), cidOf('dns'))]), 'dns');
  });

  it('reads the name afresh after Version Negotiation', async () => {
    const [socket, connection] = [peers.socket(), newConnection({ dcid: Buffer.alloc(8, 0xff) })];
    const [initial] = initialsOf(helloFor('www.example.org'), connection);
    const unknown = Buffer.from(initial).fill(0x1a, 1, 5);
    assert.equal(await peers.deliver([unknown], socket), 'default');
    assert.equal(await peers.deliver([initial], socket), 'org');
  });

  it('answers a bare PING with its own version, only while the start of the ClientHello is missing', async () => {
    for (const version of QUIC_VERSIONS) {
      for (const family of FAMILIES) {
        // Chromium would close on that answer, so clients that resend by themselves must not get it.
        const [socket, resending, stalled] = [
          peers.socket(family),
          newConnection(),
          newConnection({ version }),
        ];
        const [first, second] = twoInitials('www.example.org', resending);
        assert.equal(await peers.deliver([first, probe(resending), second], socket), 'org');

        const [start, rest] = twoInitials('www.example.org', stalled);
        assert.equal(await peers.deliver([rest, rest, probe(stalled), start], socket), 'org');
        const { data } = await socket.receive();
        const { dcid, scid } = parseHeader(data);
        assert.deepEqual([dcid, scid, offeredVersions(data)], [stalled.scid, stalled.dcid, [version.number]]);
        assert.deepEqual(socket.inbox, []);
      }
    }
  });

  it('gives up on unfinished ClientHellos, which do not shut out a finished one from the same address', async () => {
    const [flood, count] = [peers.socket(), 3 * HOLD_LIMITS.connectionsOfSource];
    for (let i = 0; i < count; i++) await peers.send(flood, twoInitials('www.example.org').slice(0, 1));
    assert.equal(await peers.deliver(twoInitials('www.example.org')), 'org');
    const areGone = () => holdDrops('evicted') + holdDrops('expired') === count;
    await until('all to be dropped', areGone, 2 * HOLD_LIMITS.milliseconds);
    assert.ok(holdDrops('expired') > 0);
  });

  it("traces the name and the route, and shows a stranger's text as text", async () => {
    const trace = lab.start('trace', 'eth0', '--outcome', 'forward_name', '--count', '2');
    await trace.line('tracing');
    await peers.connect('www.example.org');
    await peers.connect('\x1b[2J\n"é.example.org');
    const lines = (await trace.succeeded()).stdout.trim().split('\n');
    assert.match(lines[0], /name www\.example\.org {2}route \*\.example\.org {2}server org {2}forward_name/);
    assert.ok(lines[1].includes(String.raw`name \x1b\x5b2J\x0a\x22\xe9.example.org`), lines[1]);
  });

  it('gives each group its own hash and its own backups', async () => {
    const serversOf = async (count: number) => {
      const seen = new Set<string>();
      for (let i = 0; i < count; i++)
        seen.add(await peers.connect('api.example.com', { dcid: Buffer.alloc(8, 0xff) }));
      return [...seen].sort();
    };
    assert.deepEqual(await serversOf(24), ['api-1', 'api-2']);
    await lab.run('drain', 'eth0', 'api-1');
    await lab.run('drain', 'eth0', 'api-2');
    assert.deepEqual(await serversOf(3), ['api-spare']);
    const { stderr } = await lab.run('drain', 'eth0', 'api-spare');
    assert.match(stderr, /no server of group api of sites takes new connections/);
    await counted(lab, 'drop_no_server', () =>
      peers.send(peers.socket(), initialsOf(helloFor('api.example.com'))),
    );
    assert.equal(await peers.connect('www.example.org'), 'org');
  });

  it('drops what matches no route if every server has a group, and keeps the counts across a reload', async () => {
    const before = await routingIn(lab);
    await reload(lab, [routedService({ servers: SERVERS.slice(1), routes: ROUTES.toReversed() })]);
    await counted(lab, 'drop_no_route', () =>
      peers.send(peers.socket(), initialsOf(helloFor('other.example'))),
    );
    const after = await routingIn(lab);
    assert.deepEqual([after.routes.toReversed(), after.unmatched], [before.routes, before.unmatched + 1]);
  });

  it('sends a Retry before it decrypts anything, with an SCID that names no server', async () => {
    await reload(lab, [routedService({ retry: { mode: 'active', keys: [tokenKey(0)] } })]);
    const [socket, connection] = [peers.socket(), newConnection()];
    const before = await routingIn(lab);
    await peers.send(socket, initialsOf(helloFor('www.example.org'), connection));
    const { scid, token } = readRetry((await socket.receive()).data);
    assert.deepEqual([scid[0] >> 5, await routingIn(lab)], [7, before]);

    const next = { ...connection, dcid: scid, token };
    const [first, second] = twoInitials('www.example.org', next);
    assert.equal(await peers.deliver([first, earlyDataOf(next), second], socket), 'org');
    assert.equal(await peers.deliver([laterInitial(next, cidOf('org'))], socket), 'org');
  });

  it('routes a bare PING after a Retry by what the same client sent before the Retry', async () => {
    const clients = [];
    for (const name of ['www.example.org', 'other.example']) {
      const [socket, connection] = [peers.socket(), newConnection()];
      await peers.send(socket, twoInitials(name, connection));
      const { scid, token } = readRetry((await socket.receive()).data);
      clients.push(() => peers.deliver([probe({ ...connection, dcid: scid, token })], socket));
    }
    assert.deepEqual([await clients[0](), await clients[1]()], ['org', 'default']);
  });

  it('has new connections wait when the agent is gone, unless told to forward, and established connections go on', async () => {
    await reload(lab, [routedService({ without_agent: 'forward' })]);
    const [socket, connection] = [peers.socket(), newConnection({ scid: EMPTY })];
    await peers.deliver(twoInitials('www.example.org', connection), socket);
    await lab.agent.stop();
    assert.equal(await peers.connect('www.example.org', { dcid: cidOf('dns') }), 'default');
    assert.equal(countsIn(lab).names_unread, 1);

    await reload(lab, [routedService()]);
    await counted(lab, 'drop_no_agent', () =>
      peers.send(peers.socket(), initialsOf(helloFor('www.example.org'))),
    );
    for (const datagram of [laterInitial(connection, cidOf('org')), shortHeader(cidOf('org'))])
      assert.equal(await peers.deliver([datagram], socket), 'org');
  });
});
