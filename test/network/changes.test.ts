// The network changes under a running balancer.
import assert from 'node:assert/strict';
import { CLIENT, endpoint, FAMILIES, onLan, onSubnet, VIP } from '../../testbed/addresses.js';
import { cli, until } from '../../testbed/netns.js';
import { createSite, download, PEER_TOOLS, startServer } from '../../testbed/peers.js';
import { countsOn, eventually, packetFor, roundTrip } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { BACK, EDGE, FRONT, INNER, NEIGHBOUR, routed, SERVER } from '../support/routed.js';
import { udpSocket } from '../support/udp.js';

const HTTP3 = { nat: 4001, dnat: 4002, l2: 4003 };
const [PLAIN, EVERY_ADDRESS] = [5001, 5002];

const withPrefixes = (pair) => [`${pair[4]}/27`, `${pair[6]}/64`];
const SERVER_SUBNET = { 4: `${onSubnet(2, 0)[4]}/27`, 6: `${onSubnet(2, 0)[6]}/64` };

describe('a balancer whose network changes', function () {
  let lab, neighbour, inner, farServer, site, agent, servers, wildcardServer;
  let macsUsed = 0;

  before(async function () {
    needs(this, ...PEER_TOOLS, 'tc');
    ({ lab, neighbour, inner, farServer } = routed());
    site = createSite(lab.net, 1 << 20);
    servers = Object.fromEntries(
      FAMILIES.map((family) => [family, udpSocket(farServer, SERVER[family], PLAIN)]),
    );
    wildcardServer = udpSocket(farServer, SERVER[4], EVERY_ADDRESS);
    const services = [{ listen: `:${EVERY_ADDRESS}`, servers: [{ address: SERVER[4] }] }];
    for (const family of FAMILIES) {
      services.push({ listen: endpoint(VIP[family], PLAIN), servers: [{ address: SERVER[family] }] });
      for (const [forward, port] of Object.entries(HTTP3)) {
        const [host, address, own] =
          forward === 'l2' ? [neighbour, VIP, NEIGHBOUR] : [farServer, SERVER, SERVER];
        await startServer(host, site, { address: address[family], port });
        services.push({ listen: endpoint(VIP[family], port), forward, servers: [{ address: own[family] }] });
      }
    }
    const conf = lab.net.file('conf.json', {
      table_size: 65536,
      services: services.map((service) => ({ ...service, health: false })),
    });
    lab.balancer.ip('neighbour flush all');
    agent = cli(lab.balancer, 'attach', 'eth0', 'eth1', '-c', conf);
    await agent.line('attached');
  });
  after(() => lab?.net.close());

  const service = (family) => ({ address: VIP[family], port: PLAIN });
  const fetchFile = (family, mode = 'nat') =>
    download(lab.client, site, { address: VIP[family], port: HTTP3[mode] });
  const reaches = (server, target, size?) => {
    const client = udpSocket(lab.client, CLIENT[target.address.includes(':') ? 6 : 4]);
    return eventually(
      `${target.address} to be served`,
      () => client.send(packetFor(0, size), target.address, target.port),
      server,
    );
  };

  /** Opens a flow in each family. The function returned waits until replies arrive, while the clients stay silent. */
  async function listeningClients() {
    const flows = [];
    for (const family of FAMILIES) {
      const client = udpSocket(lab.client, CLIENT[family]);
      flows.push({
        family,
        client,
        ...(await roundTrip(client, service(family), servers[family], packetFor(0))),
      });
    }
    return async () => {
      for (const { family, client, address, port } of flows)
        await eventually(
          `a reply over IPv${family}`,
          () => servers[family].send(packetFor(0), address, port),
          client,
        );
    };
  }

  function changeMac(host, { announced = true } = {}) {
    host.sysctl({
      'net.ipv4.conf.eth0.arp_notify': Number(announced),
      'net.ipv6.conf.eth0.ndisc_notify': Number(announced),
    });
    host.ip(`link set eth0 address 02:00:00:01:00:${10 + macsUsed++}`);
  }

  /** Holds a download in each family to a trickle until `change` is made. */
  async function downloadAcross(mode, change) {
    const forwarded = () => countsOn(lab.balancer).forward_flow;
    const before = forwarded();
    lab.router.exec('tc', ...'qdisc add dev eth1 root tbf rate 400kbit burst 4k limit 16k'.split(' '));
    let finished = false;
    const downloads = Promise.all(
      FAMILIES.map((family) => fetchFile(family, mode).then(() => (finished = true))),
    );
    await until('the downloads to be under way', () => forwarded() > before + 20);
    change();
    assert.equal(finished, false);
    lab.router.exec('tc', ...'qdisc del dev eth1 root'.split(' '));
    await downloads;
  }

  it('loses not even the first packet to an empty neighbour table', async () => {
    await listeningClients();
  });

  it("finishes downloads across a change of the MAC of the servers' router", () =>
    downloadAcross('nat', () => changeMac(inner)));

  it("finishes downloads across a change of an l2 server's MAC", () =>
    downloadAcross('l2', () => changeMac(neighbour)));

  it("finishes downloads across a change of the MAC of the clients' router", () =>
    downloadAcross('dnat', () => changeMac(lab.router)));

  it('finishes downloads across a change of its own MAC', () =>
    downloadAcross('nat', () => changeMac(lab.balancer)));

  it("keeps replying to silent clients while their router's MAC changes twice", async () => {
    const repliesArrive = await listeningClients();
    for (let round = 0; round < 2; round++) {
      changeMac(lab.router);
      await repliesArrive();
    }
  });

  it('notices a new MAC that nobody announces', async () => {
    // The kernel's own timers, which would take most of a minute.
    for (const family of FAMILIES) {
      const timers = { base_reachable_time_ms: 100, delay_first_probe_time: 0, retrans_time_ms: 100 };
      for (const [name, value] of Object.entries(timers))
        lab.balancer.sysctl({ [`net.ipv${family}.neigh.eth1.${name}`]: value });
    }
    lab.balancer.ip('neighbour flush dev eth1');
    await until('the agent to resolve the router again', () =>
      lab.balancer.ip('neighbour show dev eth1').includes(`${INNER[6]} lladdr`),
    );
    changeMac(inner, { announced: false });
    // Or the router's own requests would give the change away.
    for (const family of FAMILIES)
      inner.ip(`neighbour replace ${BACK[family]} lladdr ${inner.link.peer.mac} dev eth0`);
    for (const family of FAMILIES) await reaches(servers[family], service(family));
  });

  describe('with a second router on the front link', () => {
    const SPARE = onLan(3);
    let spare;
    const received = () =>
      JSON.parse(spare.exec('ip', '-j', '-s', 'link', 'show', 'eth0'))[0].stats64.rx.bytes;

    before(() => {
      spare = lab.addRouter('spare', { onLan: 3 });
      spare.sysctl({ 'net.ipv4.conf.all.send_redirects': 0, 'net.ipv4.conf.eth0.send_redirects': 0 });
    });

    it("sends silent clients' replies by the new default route, until the old router shows itself", async () => {
      const client = udpSocket(lab.client, CLIENT[4]);
      const { address, port } = await roundTrip(client, service(4), servers[4], packetFor(0));
      const replyGoesBySpare = async () => {
        const before = received();
        await servers[4].send(packetFor(0, 1400), address, port);
        await client.receive();
        return received() - before >= 1400;
      };
      lab.balancer.gateway(SPARE[4]);
      await until('replies to take the new router', replyGoesBySpare);
      await roundTrip(client, service(4), servers[4], packetFor(0));
      assert.equal(await replyGoesBySpare(), false);
      lab.balancer.gateway(EDGE[4]);
    });

    it('finishes downloads across a route that moves the servers to another interface', async () => {
      const [near, far] = [onSubnet(3, 1), onSubnet(3, 2)];
      lab.net.link(
        { host: spare, addresses: withPrefixes(near) },
        { host: inner, addresses: withPrefixes(far) },
      );
      for (const family of FAMILIES) {
        spare.ip(`route add ${SERVER_SUBNET[family]} via ${far[family]}`);
        inner.ip(`route add ${FRONT[family]} via ${near[family]}`);
      }
      const routeBy = (router) =>
        lab.balancer.ip(
          ...FAMILIES.map((family) => `route replace ${SERVER_SUBNET[family]} via ${router[family]}`),
        );
      const sourcesBecome = async (source) => {
        for (const family of FAMILIES)
          await until(
            'the new source address',
            async () => (await reaches(servers[family], service(family))).address === source[family],
          );
      };
      // dnat hides the move from the servers, which then reply by the old way.
      await downloadAcross('dnat', () => routeBy(SPARE));
      await sourcesBecome(FRONT);
      await listeningClients();
      routeBy(INNER);
      await sourcesBecome(BACK);
    });
  });

  describe('on its own interfaces and the paths beyond', () => {
    it('serves every local address for ":port", as they come and go', async () => {
      await reaches(wildcardServer, { address: FRONT[4], port: EVERY_ADDRESS });
      const added = { address: '192.0.2.9', port: EVERY_ADDRESS };
      lab.balancer.ip(
        `address add ${added.address}/32 dev eth0`,
        'address add 2001:db8::9/128 dev eth0 nodad preferred_lft 0',
      );
      await reaches(wildcardServer, added);
      await reaches(wildcardServer, { ...added, address: '2001:db8::9' });

      lab.balancer.ip(`address delete ${added.address}/32 dev eth0`);
      // The router still has our MAC for it, so the first would arrive if it were served.
      const client = udpSocket(lab.client, CLIENT[4]);
      await until('the address to be dropped', async () => {
        const [first, last] = [packetFor(0), packetFor(0)];
        await client.send(first, added.address, added.port);
        await client.send(last, FRONT[4], EVERY_ADDRESS);
        const hasCome = (packet) => wildcardServer.inbox.some(({ data }) => data.equals(packet));
        await until('a packet for the address that stays', () => hasCome(last));
        return !hasCome(first);
      });
      wildcardServer.inbox.length = 0;
    });

    const knowsMtu = (host, address) => / mtu 1300 /.test(host.ip(`route get ${address}`));

    it("finishes downloads across a client's link with an MTU of 1,300, which only servers that see the client learn", async () => {
      const setMtu = (mtu) => lab.router.ip(`link set eth1 mtu ${mtu}`);
      setMtu(1300);
      // The server's kernel learns it for the address that it sees, which behind nat stands for every client.
      const seen = { nat: [farServer, BACK], dnat: [farServer, CLIENT], l2: [neighbour, CLIENT] };
      for (const [mode, [host, peer]] of Object.entries(seen)) {
        for (const family of FAMILIES) {
          await fetchFile(family, mode);
          assert.equal(Boolean(knowsMtu(host, peer[family])), mode !== 'nat', `${mode} over IPv${family}`);
        }
      }
      setMtu(1500);
    });

    it('follows its own MTU down to 1,300, and tells clients whose packets no longer fit', async () => {
      // gtlsserver never goes back from a size that its probes have found.
      farServer.ip('link set eth0 mtu 1300');
      await downloadAcross('nat', () => {
        lab.balancer.ip('link set eth1 mtu 1300');
        inner.ip('link set eth0 mtu 1300');
      });
      for (const family of FAMILIES) {
        const client = udpSocket(lab.client, CLIENT[family]);
        await until(`a too-big over IPv${family}`, async () => {
          if (knowsMtu(lab.client, VIP[family])) return true;
          await client.send(packetFor(0, 1400), VIP[family], PLAIN);
        });
        await fetchFile(family);
      }
      assert.ok(countsOn(lab.balancer).too_big_sent >= 2);
    });

    it("goes over to tc when a veth's peer stops taking XDP frames", async () => {
      inner.exec('ethtool', '-K', 'eth0', 'gro', 'off');
      await agent.line('eth1 sends through tc');
      await listeningClients();
    });

    it('forwards on with the agent stopped and the neighbour table flushed', async () => {
      await agent.stop();
      assert.doesNotMatch(agent.stderr, /error/);
      lab.balancer.ip('neighbour flush all');
      assert.doesNotMatch(lab.balancer.ip('neighbour show'), new RegExp(`${INNER[4]} .*lladdr`));
      await listeningClients();
      await Promise.all(
        Object.keys(HTTP3).flatMap((mode) => FAMILIES.map((family) => fetchFile(family, mode))),
      );
    });
  });
});
