// Under `join`, no connection depends on one balancer, or on the pool staying as it was.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { endpoint } from '../../testbed/addresses.js';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { cli, until } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import {
  askAll,
  JoinedLab,
  JoinedServer,
  QuicConnection,
  SERVER_PORT,
  serversOf,
  TcpConnection,
} from './joined.js';

describe('a fleet of balancers with joined servers', function () {
  this.timeout(180_000);
  let lab: JoinedLab;
  beforeEach(function () {
    needs(this, ...LAB_TOOLS, 'nft');
  });
  afterEach(() => lab?.net.close());

  async function grow(count: number) {
    const added = Array.from({ length: count }, () => lab.addServer());
    lab.programs.push(...added.map((host) => new JoinedServer(host)));
    lab.pool.push(...added);
    lab.write();
    await lab.join(added);
  }

  for (const [total, mark] of [
    [8, ''],
    [20, ' (long)'],
  ] as const) {
    it(`keeps idle connections through a death, a cold start, growth from 2 to ${total}, a drain, a failed check and rebindings${mark}`, async () => {
      lab = new JoinedLab({ balancers: 2 });
      const [first, cold] = lab.balancers;
      await lab.begin([first]);
      const connections = await lab.connect(25);
      assert.deepEqual(serversOf(connections), ['web-1', 'web-2']);

      await grow(total - 2);
      lab.kill(first);
      await lab.startBalancer(cold);
      await lab.onServer(lab.servers[0], '--drain').succeeded();
      lab.programs[1].ignoresProbes = true;
      await lab.agents.get(cold).line(/web-2 of web fails/);
      connections.forEach((each, index) => each instanceof QuicConnection && index % 8 < 4 && each.rebind());
      lab.routeTo(cold);

      await askAll(connections);

      // Each is now an exception, and no server is asked again.
      const returned = async () => (await lab.serverStatus(lab.servers[2])).packets.answered_not_mine;
      const before = await returned();
      await askAll(connections);
      assert.ok(before > 0);
      assert.equal(await returned(), before);
      assert.ok(connections.every((each) => each instanceof TcpConnection || each.resets === 0));
    });
  }

  it('finds a connection in the kernel alone, also beyond its ranking', async () => {
    lab = await new JoinedLab().begin();
    const connections = await lab.connect(15);
    await grow(5);
    await lab.run('detach', 'eth0');
    lab.write({ health: false });
    await lab.attachOnce();
    await askAll(connections);
    assert.equal(lab.strays, 0);
  });

  it('keeps apart the connections that one socket has to two servers', async () => {
    lab = await new JoinedLab().begin();
    const first = await new QuicConnection(lab.client, 4).open();
    await lab.run('drain', first.server);
    const second = new QuicConnection(lab.client, 4);
    second.socket = first.socket;
    assert.notEqual((await second.open()).server, first.server);
    for (const each of [first, second, first, second]) await each.ask();
    assert.equal(lab.strays, 0);
  });

  it("finds a connection that migrates onto a quiet one's port, and one that is quiet and changes its CID", async () => {
    lab = await new JoinedLab().begin();
    const open = () => new QuicConnection(lab.client, 4).open();
    const [quiet, rotating] = [await open(), await open()];
    const moving = await until('a connection to the other server', async () => {
      const connection = await open();
      return connection.server !== quiet.server && connection;
    });
    await sleep(4500);
    for (const connection of [moving, rotating]) {
      connection.cid = randomBytes(connection.cid.length);
      lab.programs
        .find(({ host }) => host.name === connection.server)!
        .cids.add(connection.cid.toString('hex'));
    }
    moving.socket = quiet.socket;
    await askAll([moving, rotating]);
  });

  it("brings the answers to a search's offers to a client on the link, with no gateway", async () => {
    lab = new JoinedLab({ sourceCheck: false });
    const client = lab.addClient('near', { onLan: 77 });
    lab.balancer.ip('route delete default');
    await lab.begin();
    const connections = await Promise.all([1, 2, 3, 4].map(() => new QuicConnection(client, 4).open()));
    for (const each of connections) {
      each.cid = randomBytes(8);
      lab.programs.find(({ host }) => host.name === each.server).cids.add(each.cid.toString('hex'));
      each.rebind();
    }
    await askAll(connections);
    assert.equal((await lab.status()).services[0].drops.no_next_hop, 0);
  });

  it('tells the two servers of one host apart, by their ports', async () => {
    lab = new JoinedLab({ servers: 1 });
    const [host] = lab.servers;
    const ports = [SERVER_PORT, SERVER_PORT + 1];
    lab.write({ servers: ports.map((port) => endpoint(host.address[4], port)) });
    lab.programs.push(...ports.map((port) => new JoinedServer(host, true, true, port)));
    await lab.join();
    await lab.startBalancer(lab.balancer);
    const connections = await Promise.all(
      Array.from({ length: 30 }, () => new QuicConnection(lab.client, 4).open()),
    );
    for (const each of connections) each.rebind();
    await askAll(connections);
    assert.equal(lab.strays, 0);
  });

  it('opens elsewhere what is meant for a program that has stopped listening, with no health check', async () => {
    lab = await new JoinedLab({ service: { health: false } }).begin();
    const before = (await lab.connect(20)).filter((each) => each instanceof TcpConnection);
    lab.programs[0].stopListening();
    assert.deepEqual(serversOf(await lab.connect(10)), ['web-2']);
    await askAll(before);

    lab.programs[1].stopListening();
    await assert.rejects(new TcpConnection(lab.client, 4).open(), /ECONNREFUSED/);
  });

  it('resets a connection that nobody owns, and a new one that nobody takes', async () => {
    lab = await new JoinedLab().begin();
    const [quic, tcp] = await lab.connect(1);
    await Promise.all(lab.servers.map((server) => lab.onServer(server, '--remove').succeeded()));
    for (const { cids, sockets } of lab.programs) {
      cids.clear();
      sockets.forEach((socket) => socket.resetAndDestroy());
    }
    await lab.join();
    await assert.rejects(tcp.ask(), /ECONNRESET/);
    await assert.rejects(quic.ask(), /drew a reset/);
    for (const { name } of lab.servers) await lab.run('drain', name);
    await assert.rejects(new TcpConnection(lab.client, 6).open(), /ECONNREFUSED/);
  });

  for (const agents of [true, false]) {
    it(`lets a client that only listens hear its server after its balancer has died, ${agents ? 'by the heartbeats' : "by the service's address, with no agent"}`, async () => {
      lab = new JoinedLab({ balancers: 2, servers: 1, service: { health: false } });
      const [first, second] = lab.balancers;
      await lab.begin(agents ? lab.balancers : []);
      if (!agents) for (const each of lab.balancers) await lab.attachOnce([], each);
      const connections = await lab.connect(1);
      lab.kill(first);
      // With agents, no route leads to the service's address at all.
      lab.routeTo(...(agents ? [] : [second]));

      const [program] = lab.programs;
      for (const socket of program.sockets) socket.write('news');
      for (const each of connections) {
        if (each instanceof TcpConnection) {
          assert.equal(String(await each.read(4)), 'news');
          continue;
        }
        await until('the news', async () => {
          program.pushers.get(each.cid.toString('hex'))('news');
          await sleep(50);
          return each.socket.inbox.some(({ data }) => data.includes('news'));
        });
      }
    });
  }

  it('lets a server drain itself on every balancer, and says truly when its connections have ended', async () => {
    lab = await new JoinedLab({ balancers: 2 }).begin();
    lab.routeTo(...lab.balancers);
    const connections = await lab.connect(8);
    const own = connections.filter(({ server }) => server === 'web-1');
    const listed = (await lab.run('connections', '--server', 'web-1', '--json')).stdout.trim().split('\n');
    assert.equal(listed.length, own.length);
    assert.deepEqual(
      new Set(listed.map((line) => JSON.parse(line).client.replace(/^\[|\]?:\d+$/g, ''))),
      new Set(own.map(({ seenAs }) => seenAs)),
    );

    const onServer = lab.onServer(lab.servers[0], '--drain', '--wait', '--idle', '1s');
    await onServer.line('drained; told 192.0.2.2 and 192.0.2.3');
    assert.deepEqual(serversOf(await lab.connect(8)), ['web-2']);
    for (const balancer of lab.balancers)
      assert.equal((await lab.status(balancer)).services[0].servers[0].state, 'drained');

    const tcp = own.filter((each) => each instanceof TcpConnection);
    const wait = (timeout) =>
      cli(lab.balancers[1], 'drain', 'web-1', '--wait', '--idle', '1s', '--timeout', timeout);
    assert.match(
      (await wait('2s').exited).stderr,
      new RegExp(`after 2s, web-1 still has ${tcp.length} conn`),
    );
    assert.ok(onServer.running);
    await askAll(tcp);
    await Promise.all(tcp.map((each) => each.close()));
    await Promise.all([onServer.succeeded(), wait('30s').succeeded()]);

    await cli(lab.balancers[1], 'undrain', 'web-1').succeeded();
    await lab.onServer(lab.servers[0], '--undrain').succeeded();
    assert.deepEqual(serversOf(await lab.connect(8)), ['web-1', 'web-2']);
  });
});
