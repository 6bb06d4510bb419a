// Each mode between routers and across two interfaces, for each way that a frame can leave XDP.
import assert from 'node:assert/strict';
import { CLIENT, endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { cli, until } from '../../testbed/netns.js';
import { createSite, download, PEER_TOOLS, startServer } from '../../testbed/peers.js';
import { attachOnce, countsOn, packetFor, proxyHeader, roundTrip, segmentAt } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { BACK, FRONT, NEIGHBOUR, routed, SERVER, setPeerGro } from '../support/routed.js';
import { udpSocket } from '../support/udp.js';

// Services for stock servers, then services for plain sockets. Each listens on the port of its server.
const HTTP3 = { nat: 4001, dnat: 4002, l2: 4003 };
const PLAIN = { nat: 5001, dnat: 5002, l2: 5003, proxy: 5004, gue: 6080 };
const [SEGMENT, SEGMENTS] = [1200, 12];

describe('a balancer between two routers, on veths with their default offloads', function () {
  let lab, neighbour, inner, farServer, site, conf, sockets;

  before(async function () {
    needs(this, ...PEER_TOOLS, 'tc');
    ({ lab, neighbour, inner, farServer } = routed({ softwareChecksums: false, peerGro: false }));
    site = createSite(lab.net);
    const placeOf = (kind, family) =>
      kind === 'l2'
        ? { host: neighbour, address: VIP[family] }
        : { host: farServer, address: SERVER[family] };
    const each = (ports) =>
      Object.entries(ports).flatMap(([kind, port]) =>
        FAMILIES.map((family) => ({ kind, port, family, ...placeOf(kind, family) })),
      );

    await Promise.all(
      each(HTTP3).map(({ host, address, port }) => startServer(host, site, { address, port })),
    );
    sockets = Object.fromEntries(
      each(PLAIN).map(({ kind, family, host, address, port }) => [
        kind + family,
        udpSocket(host, address, port),
      ]),
    );
    const services = [...each(HTTP3), ...each(PLAIN)].map(({ kind, port, family }) => ({
      listen: endpoint(VIP[family], port),
      ...(kind === 'proxy' ? { proxy_protocol: true } : { forward: kind }),
      health: false,
      servers: [{ address: (kind === 'l2' ? NEIGHBOUR : SERVER)[family] }],
    }));
    conf = lab.net.file('conf.json', { table_size: 65536, services });
  });
  after(() => lab?.net.close());

  const service = (kind, family) => ({ address: VIP[family], port: PLAIN[kind] });
  const batch = (size = SEGMENT) => Array.from({ length: SEGMENTS }, () => packetFor(0, size));
  async function receiveAll(socket) {
    const datagrams = [];
    while (datagrams.length < SEGMENTS) datagrams.push(await socket.receive());
    return datagrams;
  }

  async function sendBatch(kind, family, size = SEGMENT) {
    const [client, sent] = [udpSocket(lab.client, CLIENT[family]), batch(size)];
    segmentAt(lab.client, client, size);
    await client.send(Buffer.concat(sent), VIP[family], PLAIN[kind]);
    const received = await receiveAll(sockets[kind + family]);
    assert.deepEqual(
      received.map(({ data }) => data.subarray(-size)),
      sent,
      `${kind} over IPv${family}`,
    );
    return { client, sender: received[0] };
  }

  const setups = [
    { title: 'native, by XDP_TX and XDP_REDIRECT', mode: 'native', gro: ['on', 'on'], relayed: [] },
    {
      title: 'native, with one peer that takes no XDP frames',
      mode: 'native',
      gro: ['on', 'off'],
      relayed: ['eth1', 'eth0'],
    },
    { title: 'generic', mode: 'generic', gro: ['off', 'off'], relayed: [] },
  ];
  for (const { title, mode, gro, relayed } of setups) {
    describe(title, () => {
      let warnings;

      before(async () => {
        [lab.balancer.link, inner.link.peer].forEach((link, index) => setPeerGro(link, gro[index] === 'on'));
        // Receivers that merge all the UDP that they can.
        for (const name of ['eth0', 'eth1'])
          lab.balancer.exec('ethtool', '-K', name, 'gro', 'on', 'rx-udp-gro-forwarding', 'on');
        warnings = (await attachOnce(lab.balancer, conf, 'eth0', 'eth1', 'lo', '--mode', mode)).stderr;
      });
      after(() => cli(lab.balancer, 'detach', 'eth0').succeeded());

      it('says which links send through tc', () => {
        assert.deepEqual(
          [...warnings.matchAll(/(\w+) sends through tc/g)].map(([, name]) => name),
          relayed,
        );
        if (relayed.length > 0)
          assert.match(warnings, /eth1 .* its veth peer takes no XDP frames.* ethtool -K <peer> gro on/);
      });

      for (const [kind, port] of Object.entries(HTTP3)) {
        it(`carries downloads by ${kind} on IPv4 and IPv6`, async () => {
          await Promise.all(
            FAMILIES.map((family) => download(lab.client, site, { address: VIP[family], port })),
          );
        });
      }

      it('shows servers the address that each mode promises', async () => {
        for (const [kind, seen] of Object.entries({ nat: BACK, dnat: CLIENT, l2: CLIENT })) {
          for (const family of FAMILIES) {
            const client = udpSocket(lab.client, CLIENT[family]);
            const { address } = await roundTrip(
              client,
              service(kind, family),
              sockets[kind + family],
              packetFor(0),
            );
            assert.equal(address, seen[family]);
          }
        }
      });

      it('keeps the PROXY header whole where a later link finishes the checksum', async () => {
        // The balancer's own clients reach an address over loopback only if the host has it.
        lab.balancer.ip(...FAMILIES.map((family) => `address replace ${VIP[family]} dev lo`));
        for (const [host, own] of [
          [lab.client, CLIENT],
          [lab.balancer, FRONT],
        ]) {
          for (const family of FAMILIES) {
            for (const size of [21, 1201, 1350]) {
              const [client, target] = [udpSocket(host, own[family]), service('proxy', family)];
              const header = proxyHeader({ address: own[family], port: client.port }, target);
              await roundTrip(client, target, sockets[`proxy${family}`], packetFor(0, size), header);
            }
          }
        }
        lab.balancer.ip(
          ...FAMILIES.map((family) => `address delete ${VIP[family]}/${family === 4 ? 32 : 128} dev lo`),
        );
      });

      it('loses nothing that clients and servers send with UDP GSO', async () => {
        for (const kind of ['nat', 'dnat', 'l2']) {
          for (const family of FAMILIES) {
            const { client, sender } = await sendBatch(kind, family);
            const [server, replies] = [sockets[kind + family], batch()];
            segmentAt(kind === 'l2' ? neighbour : farServer, server, SEGMENT);
            await server.send(Buffer.concat(replies), sender.address, sender.port);
            assert.deepEqual(
              (await receiveAll(client)).map(({ data }) => data),
              replies,
            );
          }
        }
      });

      if (mode === 'generic') {
        it('wraps each datagram of a batch in a tunnel, a short batch too', async () => {
          for (const size of [SEGMENT, 100]) await sendBatch('gue', 4, size);
        });

        it('names UDP GSO as a limit for PROXY, and counts what it drops', async () => {
          assert.match(warnings, /UDP GSO: generic XDP on eth0 .* ethtool -K <peer> tx-udp-segmentation off/);
          assert.match(warnings, /UDP GSO: generic XDP on lo .* ethtool -K lo tx-udp-segmentation off/);
          const client = udpSocket(lab.client, CLIENT[4]);
          segmentAt(lab.client, client, SEGMENT);
          await client.send(Buffer.concat(batch()), VIP[4], PLAIN.proxy);
          await until('the batch to be counted', () => countsOn(lab.balancer).drop_gso === 1);
        });
      }

      it(`wraps or prefixes each datagram of a batch${mode === 'generic' ? ', after the remedy' : ''}`, async () => {
        const { host, name } = lab.balancer.link.peer;
        if (mode === 'generic') host.exec('ethtool', '-K', name, 'tx-udp-segmentation', 'off');
        else assert.doesNotMatch(warnings, /generic XDP on eth/);
        for (const kind of ['proxy', 'gue']) for (const family of FAMILIES) await sendBatch(kind, family);
      });

      it("leaves alone the host's own traffic with a server's port", async () => {
        for (const family of FAMILIES) {
          const [client, server] = [udpSocket(lab.client, CLIENT[family]), sockets[`nat${family}`]];
          const { port } = await roundTrip(client, service('nat', family), server, packetFor(0));
          // One socket on an ephemeral port, and one right beside the flow, among the ports of nat.
          for (const own of [0, port === 1024 ? port + 1 : port - 1]) {
            const probe = udpSocket(lab.balancer, BACK[family], own);
            await roundTrip(probe, { address: SERVER[family], port: PLAIN.nat }, server, packetFor(0));
          }
          assert.deepEqual(client.inbox, []);
        }
      });
    });
  }
});
