// The kernel's own TCP at both ends. The balancer must think a connection open for as long as the server does.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { FlowOwners } from '../../src/balancer/flow-owners.js';
import { layouts } from '../../src/balancer/layouts.js';
import { liveFlows } from '../../src/balancer/observe/flows.js';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { filter, lose } from '../../testbed/filters.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/process.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { PROPERTY } from '../support/properties.js';
import { Random } from '../support/random.js';
import { TcpSocket } from '../support/tcp-sockets.js';

const PORT = 443;
/** No port is used twice. Behind `nat`, that would end a connection of which the server is never told. */
const FIRST_CLIENT_PORT = 40_000;
const STEPS = 3000;
const SETTLING_MS = 45_000;

describe("TCP's states", function () {
  this.timeout(180_000);
  let lab: Lab;
  beforeEach(function () {
    needs(this, ...LAB_TOOLS, 'nft', 'ss');
  });
  afterEach(() => lab?.net.close());

  /** Returns the server's listening socket. */
  async function serve(forward, family, balancers = 1) {
    lab = new Lab({ forward, servers: 1, balancers });
    const { address } = lab.servers[0];
    const service = {
      listen: endpoint(VIP[family], PORT),
      forward,
      protocols: ['tcp'],
      health: false,
      servers: [{ name: 'web', address: address[family] }],
    };
    lab.configure({ services: [service] });
    for (const balancer of lab.balancers) await lab.attachOnce([], balancer);
    return TcpSocket.listen(lab.servers[0], forward.endsWith('nat') ? address[family] : VIP[family], PORT);
  }

  async function connectMany(listener, family, count) {
    const clients = Array.from({ length: count }, () => TcpSocket.connect(lab.client, VIP[family], PORT));
    const servers = [];
    while (servers.length < count) servers.push(await until('a connection', () => listener.accept()));
    return { clients, servers };
  }

  /** Each connection by the port that the server sees, with its state. TIME-WAIT is not open. */
  function openOnServer() {
    const lines = lab.servers[0].exec('ss', '-Htn', 'state', 'connected', 'exclude', 'time-wait').trim();
    return new Map(
      lines
        .split('\n')
        .filter(Boolean)
        .map((line) => [Number(/(\d+)\s*$/.exec(line)[1]), line.split(' ')[0]]),
    );
  }

  async function openOnBalancer() {
    const { stdout } = await lab.run('connections', '--json');
    const flows = stdout
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line));
    return flows.map(({ nat_port, client }) => nat_port ?? Number(/\d+$/.exec(client)));
  }

  /** Also for a flow that has ended. */
  const asServerSees = (clientPort) =>
    inspectBalancer(lab.balancer, (balancer) => {
      const [owners, natPortAt] = [new FlowOwners(balancer), layouts().struct('flow').offsetOf('nat_port')];
      for (const { flow } of liveFlows(balancer, () => true))
        if (owners.clientOf(flow).port === clientPort) return flow.readUInt16BE(natPortAt) || clientPort;
      return clientPort;
    });

  const isOnClient = (port, state) => lab.client.exec('ss', '-Htn', 'state', state, `sport = ${port}`) !== '';

  const drainAndWait = (...options) => lab.start('drain', 'eth0', 'web', '--wait', ...options).exited;

  for (const [forward, family] of [
    ['nat', 4],
    ['nat', 6],
    ['dnat', 6],
    ['l2', 4],
  ] as const) {
    it(`agree with ss after random closes, resets and losses, over ${forward} and IPv${family}, seed ${PROPERTY.seed}`, async () => {
      const random = new Random(`${PROPERTY.seed} ${forward} ${family}`);
      const listener = await serve(forward, family);
      // The balancer sees all that the server does, or nothing could make the two agree.
      const stopLosing = lose(lab.client.link, 0.1);
      let sockets = [];
      // No segment shows these ends. The server's leaves a flow that lapses, as test/packet/flows.test.ts checks.
      // The client's, after its FIN has overtaken lost data, leaves a server that waits for that data.
      const abortedSilently = { byServer: new Set<number>(), byClient: new Set<number>() };
      for (let step = 0; step < STEPS; step++) {
        for (let accepted; (accepted = listener.accept());) sockets.push(accepted);
        if (sockets.length === 0 || random.chance(0.12))
          sockets.push(TcpSocket.connect(lab.client, VIP[family], PORT, FIRST_CLIENT_PORT + step));
        const socket = random.pick(sockets);
        const roll = random.int(0, 99);
        if (roll < 45) socket.write(random.int(2, 5000));
        else if (roll < 80) socket.read();
        else if (roll < 88) socket.halfClose();
        else if (roll < 97) {
          if (roll < 95) socket.read();
          socket.close();
        } else if (roll < 99) {
          if (socket.awaitsLastAck && socket.peerPort) abortedSilently.byServer.add(socket.peerPort);
          else if (socket.awaitsLastAck) abortedSilently.byClient.add(asServerSees(socket.localPort));
          socket.reset();
        }
        sockets = sockets.filter(({ isClosed }) => !isClosed);
        if (step % 10 === 0) await sleep(random.chance(0.01) ? 500 : 2);
      }
      stopLosing();

      // Retransmissions are still to come. Direct return learns of some ends only by asking the clients.
      const sorted = (ports) => [...ports].sort();
      let [ours, theirs] = [[], new Map()];
      for (const end = performance.now() + SETTLING_MS; performance.now() < end; await sleep(500)) {
        if (forward === 'l2') await drainAndWait('--timeout', '3s', '--idle', '4s');
        [ours, theirs] = [sorted(await openOnBalancer()), openOnServer()];
        ours = ours.filter((port) => theirs.has(port) || !abortedSilently.byServer.has(port));
        theirs = new Map(
          [...theirs].filter(([port]) => ours.includes(port) || !abortedSilently.byClient.has(port)),
        );
        if (forward === 'l2') {
          // Where the FINs have crossed, both ends are in TIME_WAIT, and the client answers for a minute.
          ours = ours.filter((port) => theirs.has(port) || !isOnClient(port, 'time-wait'));
          // A server ignores a reset that follows lost data. If its challenge is lost too, it alone has the connection.
          theirs = new Map([...theirs].filter(([port]) => ours.includes(port) || isOnClient(port, 'all')));
        }
        if (isDeepStrictEqual(ours, sorted(theirs.keys()))) break;
      }
      assert.deepEqual(ours, sorted(theirs.keys()));
      for (const state of ['ESTAB', 'CLOSE-WAIT', 'FIN-WAIT-2'])
        assert.ok([...theirs.values()].includes(state), `no connection is in ${state}`);
      assert.ok(theirs.size < 0.1 * STEPS, 'hardly any connection has ended');
    });
  }

  for (const [index, forward] of ['nat', 'l2'].entries()) {
    const family = FAMILIES[index];

    it(`let drain --wait return for connections that ended while it was cut off, over ${forward}`, async () => {
      const { clients, servers } = await connectMany(await serve(forward, family, 2), family, 6);
      const port = lab.balancer.link.peer;
      port.host.ip(`link set ${port.name} nomaster`);
      lab.routeTo(lab.balancers[1]);
      clients.forEach((each, n) => (n % 2 ? each.close() : each.reset()));
      await sleep(500);
      servers.forEach((each) => each.reset());
      await sleep(500);
      port.host.ip(`link set ${port.name} master br0`);
      lab.routeTo(lab.balancer);
      const { status, stderr } = await drainAndWait('--timeout', '30s', '--idle', '20s');
      assert.equal(status, 0, stderr);
    });

    it(`keep drain --wait waiting for a silent client, whether or not it has closed its side, over ${forward}`, async () => {
      const { clients } = await connectMany(await serve(forward, family), family, 2);
      clients[0].halfClose();
      await sleep(2500);
      assert.match(
        (await drainAndWait('--timeout', '5s', '--idle', '2s')).stderr,
        /after 5s, web still has 2 connections/,
      );

      // A client that has vanished answers no keep-alive.
      clients[0].reset();
      filter(lab.client, 'meta l4proto tcp drop');
      assert.equal((await drainAndWait('--timeout', '20s', '--idle', '2s')).status, 0);
    });
  }
});
