// What `join` does on a server: an unmodified program sees its clients, and the rest of the host is left alone.
import assert from 'node:assert/strict';
import { FAMILIES, VIP } from '../../testbed/addresses.js';
import { filter, silenceTooBig } from '../../testbed/filters.js';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { download, PEER_TOOLS } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { askAll, JoinedLab, KEY, QuicConnection, SERVER_PORT, serversOf, TcpConnection } from './joined.js';

const OTHER_KEY = 'ff'.repeat(16);

describe('a joined server', function () {
  this.timeout(120_000);
  let lab: JoinedLab;
  beforeEach(function () {
    needs(this, ...LAB_TOOLS, ...PEER_TOOLS, 'nft', 'tc');
  });
  afterEach(() => lab?.net.close());

  /** Batches in both directions over TCP, and ngtcp2's over QUIC. */
  async function carriesBulk(client = lab.client) {
    for (const family of client.families) {
      const connection = await new TcpConnection(client, family).open();
      assert.equal(connection.seenAs, client.address[family]);
      await connection.ask(2 << 20);
      await download(client, lab.site, { address: VIP[family] });
    }
  }

  const seenAs = (connections) => new Set(connections.map((each) => each.seenAs));

  for (const tunnelFamily of FAMILIES) {
    for (const softwareChecksums of [true, false]) {
      it(`carries both families through an IPv${tunnelFamily} tunnel and a source check, with offloads ${softwareChecksums ? 'off' : 'on'}`, async () => {
        const links = { server: { softwareChecksums } };
        lab = await new JoinedLab({ servers: 1, tunnelFamily, ngtcp2: true, links }).begin();
        await carriesBulk();
        const { packets } = await lab.serverStatus(lab.servers[0]);
        assert.deepEqual(
          [packets.dropped_internal, packets.dropped_malformed, packets.sent_directly],
          [0, 0, 0],
        );
      });
    }
  }

  it('answers its clients directly, if told to', async () => {
    const service = { tunnel: { key: KEY, return: 'direct' } };
    lab = await new JoinedLab({ servers: 1, ngtcp2: true, sourceCheck: false, service }).begin();
    await carriesBulk();
    assert.equal((await lab.status()).services[0].servers[0].reply_packets, 0);
  });

  it("hears of a client's narrow path", async () => {
    lab = await new JoinedLab({ servers: 1, ngtcp2: true }).begin();
    await carriesBulk(lab.addClient('far', { behind: lab.addRouter('narrow', { mtu: 1300 }) }));
  });

  for (const tunnelFamily of FAMILIES) {
    it(`hears, like its clients, of a narrow hop in an IPv${tunnelFamily} tunnel`, async () => {
      lab = new JoinedLab({ servers: 0, tunnelFamily, ngtcp2: true });
      lab.pool = [lab.addServer({ behind: lab.addRouter('narrow', { mtu: 1400 }) })];
      await lab.begin();
      // A download first, as an upload would teach the client to ask for less.
      for (const family of FAMILIES) {
        const connection = await new TcpConnection(lab.client, family).open();
        lab.programs[0].sockets.at(-1).write(Buffer.alloc(200_000));
        await connection.read(200_000);
      }
      await carriesBulk();
    });
  }

  it('takes the fragments of a client that lets routers cut its segments', async () => {
    lab = await new JoinedLab({ servers: 1 }).begin();
    const far = lab.addClient('far', { behind: lab.addRouter('narrow', { mtu: 1300 }) });
    far.sysctl({ 'net.ipv4.ip_no_pmtu_disc': 1 });
    const connection = await new TcpConnection(far, 4).open();
    await connection.ask(200_000);
    assert.match(lab.servers[0].exec('nstat', '-asz', 'IpReasmOKs'), /IpReasmOKs +[1-9]/);
  });

  it('makes segments fit the tunnel where nobody says that they are too big', async () => {
    lab = await new JoinedLab({ servers: 1, tunnelFamily: 6, ngtcp2: true }).begin();
    silenceTooBig(lab.router);
    filter(lab.client, 'icmp type destination-unreachable drop; icmpv6 type packet-too-big drop');
    await carriesBulk();
  });

  it('lives beside a stateful firewall, another tc filter and clients of its own address, and reaches its own service', async () => {
    lab = new JoinedLab({ servers: 1 });
    const [server] = lab.servers;
    filter(
      server,
      `ct state established,related accept; ct state invalid drop; meta l4proto ipv6-icmp accept; th dport ${SERVER_PORT} accept; drop`,
    );
    server.exec('tc', 'qdisc', 'add', 'dev', 'eth0', 'clsact');
    for (const hook of ['ingress', 'egress'])
      server.exec('tc', 'filter', 'add', 'dev', 'eth0', hook, 'bpf', 'bytecode', '1,6 0 0 4294967295');
    await lab.begin();

    const direct = FAMILIES.flatMap((family) => {
      const to = { address: server.address[family], port: SERVER_PORT };
      return [new TcpConnection(lab.client, family, to), new QuicConnection(lab.client, family, to)];
    });
    const connections = [
      ...(await lab.connect(2)),
      ...(await Promise.all(direct.map((each) => each.open()))),
    ];
    assert.deepEqual(seenAs(connections), new Set(Object.values(lab.client.address)));
    await askAll([...connections, ...(await lab.connect(1, server))]);

    await lab.onServer(server, '--remove').succeeded();
    assert.match(server.exec('tc', 'filter', 'show', 'dev', 'eth0', 'egress'), /^(?![^]*quiclb)[^]*bytecode/);
    await askAll(direct);
  });

  it('answers a client from its own address, on a port that has just been used with the service', async () => {
    lab = await new JoinedLab({ servers: 1 }).begin();
    const first = await new QuicConnection(lab.client, 4).open();
    const second = new QuicConnection(lab.client, 4, {
      address: lab.servers[0].address[4],
      port: SERVER_PORT,
    });
    second.socket = first.socket;
    await second.open();
    await first.ask();
  });

  it('replies by the interface of the balancers, when its default route has another', async () => {
    lab = new JoinedLab({ servers: 1 });
    const [server] = lab.servers;
    const [outside, gateway] = [
      ['198.51.100.226/30', '2001:db8:e::2/64'],
      ['198.51.100.225/30', '2001:db8:e::1/64'],
    ];
    lab.net.link(
      { host: server, addresses: outside },
      { host: lab.net.host('dead-end'), addresses: gateway },
    );
    server.gateway('198.51.100.225', '2001:db8:e::1');
    await lab.begin();
    await askAll(await lab.connect(2));
  });

  it('loses nothing when it joins again, nor while the key is replaced one host at a time', async () => {
    lab = await new JoinedLab().begin();
    const connections = await lab.connect(8);
    assert.deepEqual(serversOf(connections), ['web-1', 'web-2']);
    for (const key of [[KEY, OTHER_KEY], [OTHER_KEY, KEY], OTHER_KEY]) {
      lab.write({ tunnel: { key } });
      for (const step of [
        () => lab.join([lab.servers[0]]),
        () => lab.run('reload'),
        () => lab.join([lab.servers[1]]),
      ]) {
        await step();
        await askAll(connections);
      }
    }
    const { packets } = await lab.serverStatus(lab.servers[0]);
    assert.deepEqual([packets.dropped_bad_tag, packets.answered_not_mine, lab.strays], [0, 0, 0]);
  });
});
