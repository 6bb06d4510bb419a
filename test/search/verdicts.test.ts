// What a client and the servers see of a search. The servers are mocks, so that each case can be brought about.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Flows } from '../../src/balancer/state-tables.js';
import { parseHeader } from '../../src/index.js';
import { ticksPerSecond } from '../../src/kernel/clock.js';
import { endpoint, VIP } from '../../testbed/addresses.js';
import { initial } from '../../testbed/frames.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { countsOn } from '../support/datagrams.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { udpSocket, type UdpSocket } from '../support/udp.js';
import { isResetFor, MockServer, packetWith, readAnswer } from './mock-server.js';
import { surveyed } from '../../testbed/survey.js';
import { offersIn } from './offers.js';

const SERVERS = 4;

describe('a search', function () {
  let lab: Lab, mocks: MockServer[], family: 4 | 6;
  let nextPort = 10_000;

  /** Half of the servers reset, unless `resets` says otherwise. */
  function build({ forward = 'nat', inFamily = 4, resets = (n) => n % 2 === 0, ...settings } = {}) {
    family = inFamily;
    lab = new Lab({ servers: SERVERS, forward });
    mocks = lab.servers.map((host, n) => new MockServer(host, n, host.address[family]));
    mocks.forEach((mock, n) => (mock.resets = resets(n)));
    configure({ forward, ...settings });
  }

  function configure(settings: object) {
    const servers = lab.servers.map(({ name, address }) => ({ name, address: address[family] }));
    lab.configure({
      table_size: 65536,
      services: [{ listen: endpoint(VIP[family], 443), servers, ...settings }],
    });
  }

  async function start(options = {}) {
    build(options);
    await lab.attach();
    await surveyed(lab, true);
  }

  const newClient = () => udpSocket(lab.client, lab.client.address[family], nextPort++);
  const send = (client: UdpSocket, cid: Buffer) => client.send(packetWith(cid), VIP[family], 443);
  const counts = () => countsOn(lab.balancer);
  const counted = (name: string, count: number) => until(`${count} ${name}`, () => counts()[name] >= count);

  /** Sends one packet, and expects all the owner's answers in their order, with nothing before them. */
  async function reaches(owner: MockServer, cid: Buffer, client = newClient()): Promise<UdpSocket> {
    await send(client, cid);
    for (let index = 0; index < owner.answers; index++) {
      const { data, address } = await client.receive();
      assert.deepEqual(
        { ...readAnswer(data), address },
        { server: owner.number, index, address: VIP[family] },
      );
    }
    return client;
  }

  /** Returns the server that took the connection, and the CID that it chose. */
  async function connect(client: UdpSocket): Promise<[MockServer, Buffer]> {
    await client.send(initial({ dcid: randomBytes(8), scid: randomBytes(8) }), VIP[family], 443);
    const cid = Buffer.from(parseHeader((await client.receive()).data).scid);
    await send(client, cid);
    const [{ data }] = [await client.receive(), await client.receive()];
    return [mocks[readAnswer(data).server], cid];
  }

  function forget(...tables: string[]) {
    inspectBalancer(lab.balancer, (balancer) =>
      tables.forEach((table) => balancer.map(table).mmap().fill(0)),
    );
  }

  function ageFlows(seconds: number) {
    inspectBalancer(lab.balancer, (balancer) => {
      const flows = new Flows(balancer.map('flows').mmap());
      for (let id = 0; id < flows.count; id++) if (flows.used(id)) flows.age(id, seconds * ticksPerSecond());
    });
  }

  before(function () {
    needs(this, ...LAB_TOOLS);
  });

  for (const [forward, inFamily] of [
    ['nat', 4],
    ['dnat', 6],
  ]) {
    describe(`behind ${forward} over IPv${inFamily}`, () => {
      before(() => start({ forward, inFamily }));
      afterEach(() => mocks.forEach((mock) => (mock.answers = 2)));
      after(() => lab?.net.close());

      it('finds each owner, which sees one port, and then leaves the connection to the kernel', async () => {
        for (const owner of mocks) {
          const cid = owner.issueCid();
          const client = await reaches(owner, cid);
          const before = counts();
          for (let i = 0; i < 5; i++) await reaches(owner, cid, client);
          const after = counts();
          assert.deepEqual(
            [after.agent_search, after.searches_found],
            [before.agent_search, before.searches_found],
          );
          assert.deepEqual(client.inbox, []);
          assert.equal(owner.portsOf(cid).length, 1);
          if (forward === 'dnat') assert.deepEqual(owner.portsOf(cid), [client.port]);
        }
        const [{ events, servers }] = (await lab.status()).services;
        assert.deepEqual([events.searches_found, events.flows_created], [SERVERS, SERVERS]);
        assert.deepEqual(
          servers.map(({ flows }) => flows),
          [1, 1, 1, 1],
        );
      });

      it('takes one answer as proof from a server that never resets, and from no other', async () => {
        const [resetting, silent] = mocks;
        resetting.answers = silent.answers = 1;
        await reaches(silent, silent.issueCid());

        const [client, cid, before] = [newClient(), resetting.issueCid(), counts()];
        await send(client, cid);
        // The packet itself, and the first answers of the two servers that reset.
        await counted('agent_search', before.agent_search + 3);
        assert.deepEqual([client.inbox, counts().searches_found], [[], before.searches_found]);
        await reaches(resetting, cid, client);
        assert.equal(readAnswer((await client.receive()).data).server, resetting.number);
      });

      it('loses nothing of a burst, and offers only its start', async () => {
        const [owner, client, before] = [mocks[0], newClient(), offersIn(lab)];
        const cid = owner.issueCid();
        // The servers live in this process, so none answers before all are sent.
        const packets = Array.from({ length: 40 }, () => packetWith(cid));
        for (const packet of packets) client.socket.send(packet, 443, VIP[family]);
        const arrivedAt = (mock) =>
          new Set(mock.received.filter((each) => each.cid === cid.toString('hex')).map(({ rest }) => rest))
            .size;
        await until('the owner to get them all', () => arrivedAt(owner) === packets.length);
        assert.ok(offersIn(lab)[1] - before[1] < packets.length / 2);
      });

      it('finds a connection that was idle past its entry', async () => {
        const owner = mocks[2];
        const cid = owner.issueCid();
        const client = await reaches(owner, cid);
        await reaches(owner, cid, client);
        const before = counts().searches_found;
        forget('learned_cids', 'searches');
        ageFlows(600);
        await reaches(owner, cid, client);
        assert.equal(counts().searches_found, before + 1);
      });

      it("finds a connection that takes over a quiet one's port, which goes on too", async () => {
        const client = newClient();
        const [earlier, earlierCid] = await connect(client);
        ageFlows(10);
        const owner = mocks[(earlier.number + 1) % SERVERS];
        const cid = owner.issueCid();
        await reaches(owner, cid, client);
        await reaches(owner, cid, client);
        forget('searches');
        await reaches(owner, owner.issueCid(), client);
        await reaches(earlier, earlierCid, client);
        assert.equal(earlier.portsOf(earlierCid).length, 1);
      });
    });
  }

  describe('among servers that all reset, with one key', () => {
    before(() => start({ resets: () => true }));
    after(() => lab?.net.close());

    it('gives the client its reset if nobody owns the connection, and is not misled by a second CID', async () => {
      const trace = lab.start('trace', 'eth0', '--outcome', 'search_not_found');
      await trace.line('tracing');
      // As nginx's do with quic_bpf, they begin alike.
      const [client, start] = [newClient(), randomBytes(4)];
      const cids = [0, 1].map(() => Buffer.concat([start, randomBytes(4)]));
      for (const cid of [...cids, ...cids]) await send(client, cid);
      const { data } = await client.receive();
      assert.ok(cids.some((cid) => isResetFor(cid, data)));
      assert.deepEqual([counts().searches_found, counts().searches_not_found], [0, 1]);
      assert.ok(mocks.every((mock) => mock.portsOf(cids[0]).length === 1));
      await trace.line('forward_search_not_found');
      await trace.stop();
    });

    it('finds the connections of one socket on different servers, one after the other', async () => {
      // Only a handshake shows the length of a server's CIDs, without which they are not learned.
      const unseen = new Set(mocks);
      while (unseen.size > 0) unseen.delete((await connect(newClient()))[0]);
      const client = newClient();
      const connections = [mocks[0], mocks[1], mocks[0], mocks[3]].map((owner) => [owner, owner.issueCid()]);
      for (const [owner, cid] of connections) {
        for (let i = 0; i < 3; i++) await reaches(owner, cid, client);
        // The pause that the balancer keeps between the searches of one socket.
        await sleep(150);
      }
      for (const [owner, cid] of connections) await reaches(owner, cid, client);
    });

    it('asks a drained server', async () => {
      await lab.run('drain', 'eth0', 'web-3');
      await reaches(mocks[2], mocks[2].issueCid());
      await lab.run('undrain', 'eth0', 'web-3');
    });

    it('keeps a connection from a stranger who uses its CID on a flow to another server', async () => {
      const stranger = newClient();
      const [other] = await connect(stranger);
      const owner = mocks[(other.number + 1) % SERVERS];
      const cid = owner.issueCid();
      const client = await reaches(owner, cid);
      await send(stranger, cid);
      await stranger.receive();
      for (let i = 0; i < 3; i++) await reaches(owner, cid, client);
    });

    it('keeps it from a stranger who has shown its CID to this balancer first', async () => {
      const stranger = newClient();
      const [other] = await connect(stranger);
      const owner = mocks[(other.number + 1) % SERVERS];
      const cid = owner.issueCid();
      await send(stranger, cid);
      await until("the stranger's packet", () => other.portsOf(cid).length > 0);
      const client = await reaches(owner, cid);
      for (let i = 0; i < 3; i++) await reaches(owner, cid, client);
    });

    it("is not needed for a CID that a server's handshake has shown", async () => {
      const [owner, cid] = await connect(newClient());
      const before = offersIn(lab);
      await reaches(owner, cid);
      assert.deepEqual(offersIn(lab), before);
    });

    it('leaves packets to the hash without an agent, and mends that when one is back', async () => {
      await lab.agent.stop();
      const [client, cid] = [newClient(), randomBytes(8)];
      await send(client, cid);
      assert.ok(isResetFor(cid, (await client.receive()).data));
      const [hashed, ...others] = mocks.filter((mock) => mock.portsOf(cid).length > 0);
      assert.deepEqual(others, []);

      await lab.attach();
      const owner = mocks[(hashed.number + 1) % SERVERS];
      const ownCid = owner.issueCid();
      for (let i = 0; i < 3; i++) await reaches(owner, ownCid, client);
    });
  });

  describe('with other settings', () => {
    afterEach(() => lab?.net.close());

    it("is not misled by a server whose CIDs are longer than the owner's, before any handshake has shown that", async () => {
      build({ resets: () => true });
      mocks.forEach((mock, n) => (mock.tokenOctets = [8, 9, 18, 20][n]));
      await lab.attach();
      await surveyed(lab, true);
      const [client, cid] = [newClient(), randomBytes(8)];
      await Promise.all([1, 2, 3].map(() => send(client, cid)));
      await client.receive();
      assert.deepEqual([counts().searches_found, counts().searches_not_found], [0, 1]);
    });

    it('keeps to its budget, and leaves a share of it to other prefixes', async () => {
      const budget = 20;
      await start({ learn_cids: { search: budget }, resets: () => false });
      lab.client.ip('address add 203.0.113.77/32 dev eth0');
      lab.router.ip(`route add 203.0.113.77 via ${lab.client.address[4]}`);
      const began = performance.now();
      for (let i = 0; i < 200; i++)
        await send(udpSocket(lab.client, '203.0.113.77', nextPort++), randomBytes(8));
      await reaches(mocks[1], mocks[1].issueCid());

      await until(
        'each packet to be counted',
        () => counts().agent_search + counts().searches_refused === 201,
      );
      const seconds = 1 + Math.ceil((performance.now() - began) / 1000);
      const { agent_search, forward_search_refused } = counts();
      assert.ok(agent_search <= (seconds * budget) / 2 + 1, `${agent_search} in ${seconds} s`);
      assert.equal(forward_search_refused, 201 - agent_search);
      assert.ok(offersIn(lab).every((offers) => offers <= agent_search));
    });

    it('begins only once a server has shown that it speaks QUIC, which an echo cannot', async () => {
      build({ health: false });
      const echoes = lab.servers.map((host) => udpSocket(host, host.address[4], 5353));
      for (const echo of echoes)
        echo.socket.on('message', (data, { port, address }) => echo.send(data, address, port));
      const servers = lab.servers.map(({ address }) => `${address[4]}:5353`);
      configure({ servers, health: false });
      await lab.attach();
      const [same, other] = [randomBytes(8), randomBytes(8)];
      const datagrams = [
        initial({ dcid: same, scid: same }),
        initial({ dcid: same, scid: other }),
        packetWith(other),
      ];
      for (const datagram of [...datagrams, packetWith(randomBytes(8))]) {
        const client = newClient();
        await client.send(datagram, VIP[4], 443);
        assert.deepEqual((await client.receive()).data, datagram);
      }
      assert.deepEqual([echoes.flatMap(({ inbox }) => inbox).length, counts().agent_search], [4, 0]);

      configure({ health: false });
      await lab.run('reload', 'eth0');
      await connect(newClient());
      await surveyed(lab);
      await reaches(mocks[0], mocks[0].issueCid());
    });
  });
});
