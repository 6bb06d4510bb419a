// A gateway as HSRP makes one: it sends from its own MAC, and routes only what is sent to the virtual one.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { CLIENT, endpoint, FAMILIES, onLan, VIP } from '../../testbed/addresses.js';
import { initial } from '../../testbed/frames.js';
import { cli } from '../../testbed/netns.js';
import { attachOnce, eventually, packetFor, roundTrip } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { FRONT, NEIGHBOUR, routed, SERVER } from '../support/routed.js';
import { udpSocket } from '../support/udp.js';

const GATEWAY = onLan(3);
const OTHER_GATEWAY = onLan(4);
const MACS = { custom: '02:00:00:00:00:01', HSRP: '00:00:0c:07:ac:01', VRRP: '00:00:5e:00:01:01' };

describe('reply_to, behind a gateway with a virtual MAC', function () {
  let lab, neighbour, farServer, servers;
  const addVirtualRouter = (name: string, addresses: typeof GATEWAY, mac: string): void =>
    lab.router.ip(
      `link add ${name} link eth0 address ${mac} type macvlan mode bridge`,
      `address add ${addresses[4]}/26 dev ${name} metric 2000`,
      `address add ${addresses[6]}/64 dev ${name} metric 2000 nodad`,
      `link set ${name} up`,
    );
  const conf = (settings: object): string =>
    lab.net.file('conf.json', {
      table_size: 65536,
      services: FAMILIES.map((family) => ({
        listen: [endpoint(VIP[family], 443), endpoint(FRONT[family], 443)],
        health: false,
        servers: [{ address: SERVER[family] }],
        ...settings,
      })),
    });
  const exchange = (family: 4 | 6, client = udpSocket(lab.client, CLIENT[family]), address = VIP[family]) =>
    roundTrip(client, { address, port: 443 }, servers[family], packetFor(0));

  before(function () {
    needs(this, 'root', 'ip', 'ethtool', '/dev/net/tun');
    ({ lab, neighbour, farServer } = routed());
    lab.router.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1 });
    addVirtualRouter('hsrp', GATEWAY, MACS.custom);
    for (const family of FAMILIES) {
      lab.router.exec('ip', `-${family}`, 'rule', 'add', 'iif', 'eth0', 'blackhole');
      lab.balancer.ip(`route replace default via ${GATEWAY[family]}`);
    }
    servers = Object.fromEntries(
      FAMILIES.map((family) => [family, udpSocket(farServer, SERVER[family], 443)]),
    );
  });
  after(() => lab?.net.close());

  function setGatewayMac(mac: string): void {
    lab.router.ip(`link set hsrp address ${mac}`);
    lab.balancer.ip('neigh flush dev eth0');
  }

  async function assertLost(settings: object): Promise<void> {
    await attachOnce(lab.balancer, conf(settings), 'eth0', 'eth1');
    const client = udpSocket(lab.client, CLIENT[4]);
    await client.send(packetFor(0), VIP[4], 443);
    const { address, port } = await servers[4].receive();
    await servers[4].send(packetFor(0), address, port);
    await assert.rejects(client.receive(300));
  }

  for (const [protocol, forward] of [
    ['HSRP', 'nat'],
    ['VRRP', 'dnat'],
  ]) {
    it(`needs no setting for the MAC of ${protocol}, over ${forward}`, async () => {
      setGatewayMac(MACS[protocol]);
      await attachOnce(lab.balancer, conf({ forward }), 'eth0', 'eth1');
      for (const family of FAMILIES) {
        const client = udpSocket(lab.client, CLIENT[family]);
        // The later replies find the flow established, and take the fast path.
        for (let i = 0; i < 4; i++) await exchange(family, client);
        await exchange(family, udpSocket(neighbour, NEIGHBOUR[family]), FRONT[family]);
      }
    });
  }

  it('sends replies to the sender if told to, and by default where the gateway has any other MAC', async () => {
    setGatewayMac(MACS.VRRP);
    await assertLost({ reply_to: 'sender' });
    setGatewayMac(MACS.custom);
    await assertLost({});
  });

  it('delivers them by the route with no agent, and straight to a client on the link', async () => {
    await attachOnce(lab.balancer, conf({ reply_to: 'route' }), 'eth0', 'eth1');
    for (const family of FAMILIES) {
      await exchange(family);
      await exchange(family, udpSocket(neighbour, NEIGHBOUR[family]), FRONT[family]);
    }
  });

  it('sends Retry packets that way too, and follows a more specific route while the agent runs', async () => {
    const retry = { mode: 'active', token_format: 'no-shared-state' };
    const agent = cli(lab.balancer, 'attach', 'eth0', 'eth1', '-c', conf({ reply_to: 'route', retry }));
    await agent.line('attached');
    for (const family of FAMILIES) {
      const client = udpSocket(lab.client, CLIENT[family]);
      const hello = () => client.send(initial({ dcid: randomBytes(8) }), VIP[family], 443);
      assert.equal((await eventually('a Retry', hello, client)).data[0] & 0xf0, 0xf0);
    }

    addVirtualRouter('other', OTHER_GATEWAY, '02:00:00:00:00:02');
    lab.router.ip('link del hsrp');
    for (const family of FAMILIES) {
      lab.balancer.ip(`route add ${CLIENT[family]} via ${OTHER_GATEWAY[family]}`);
      const client = udpSocket(lab.client, CLIENT[family]);
      await client.send(packetFor(0), VIP[family], 443);
      const { address, port } = await servers[family].receive();
      await eventually('a reply', () => servers[family].send(packetFor(0), address, port), client);
    }
    await agent.stop();
  });
});
