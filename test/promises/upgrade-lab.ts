// A network with a service for each mode and family:  client - router - lan - { balancer, web-1, web-2 }
import { formatEndpoint } from '../../src/config/values/address.js';
import { Network, type Host, type Process } from '../../testbed/netns.js';
import { programIn } from '../../testbed/release.js';
import { udpSocket } from '../support/udp.js';
import { Connection, Server } from './peers.js';

const SERVER_PORTS = { nat: 8443, dnat: 9443, l2: 443, ipip: 443, gue: 443 };
const METRICS = '127.0.0.1:9464';

export const SERVICES = Object.keys(SERVER_PORTS).flatMap((forward, index) =>
  [4, 6].map((family) => ({
    name: `${forward}-${family}`,
    forward,
    family,
    address: family === 4 ? `203.0.113.${10 + index}` : `2001:db8:f::${10 + index}`,
    port: 443,
  })),
);

const serverAddress = (family: number, number: number) =>
  family === 4 ? `192.0.2.2${number}` : `2001:db8::2${number}`;

const CONF = {
  services: SERVICES.map(({ name, forward, family, address, port }) => ({
    name,
    forward,
    listen: formatEndpoint({ address, port }),
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 5, key_file: 'cid.key' }],
    // The servers live in the test's process, and must not fail their checks while it is busy.
    health: { fall: 100 },
    retry: { lifetime: '5m', keys: [{ seq: 1, key_file: 'token.key', iv: 'a1'.repeat(12) }] },
    servers: [1, 2].map((number) => ({
      name: `web-${number}`,
      address: formatEndpoint({ address: serverAddress(family, number), port: SERVER_PORTS[forward] }),
      sid: `000${number}`,
    })),
  })),
};

/** Starts the `quiclb-xdp` of a built tree. */
export const start = (root: string, host: Host, ...args: string[]): Process =>
  host.spawn(process.execPath, [programIn(root), ...args]);

export const output = async (root: string, host: Host, ...args: string[]): Promise<string> =>
  (await start(root, host, ...args).succeeded()).stdout;

export class UpgradeLab {
  readonly net = new Network();
  readonly client = this.net.host('client');
  readonly balancer = this.net.host('balancer');
  readonly hosts = [this.net.host('web-1'), this.net.host('web-2')];
  readonly servers = this.hosts.map(({ name }) => new Server(name));
  readonly conf = this.net.file('conf.json', CONF);
  private nextPort = 10_000;

  constructor() {
    const { net, client, balancer } = this;
    net.file('cid.key', '8f95f09245765f80256934e50c66207f\n');
    net.file('token.key', Buffer.alloc(16, 0x9c));
    const [router, lan] = [net.router('router'), net.bridge('lan')];
    lan.connect(router, ['192.0.2.1/24', '2001:db8::1/64']);
    lan.connect(balancer, ['192.0.2.2/24', '2001:db8::2/64']);
    net.link(
      { host: client, addresses: ['198.51.100.2/24', '2001:db8:c::2/64'] },
      { host: router, addresses: ['198.51.100.1/24', '2001:db8:c::1/64'] },
    );
    client.gateway('198.51.100.1', '2001:db8:c::1');
    balancer.gateway('192.0.2.1', '2001:db8::1');
    router.ip('route add 203.0.113.0/24 via 192.0.2.2', 'route add 2001:db8:f::/64 via 2001:db8::2');

    const direct = SERVICES.filter(({ forward }) => SERVER_PORTS[forward] === 443);
    this.hosts.forEach((host, index) => {
      lan.connect(host, [`${serverAddress(4, index + 1)}/24`, `${serverAddress(6, index + 1)}/64`]);
      host.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1, 'net.ipv4.conf.all.arp_announce': 2 });
      host.gateway('192.0.2.1', '2001:db8::1');
      host.ip(
        ...direct.map(({ address }) => `address add ${address} dev lo`),
        'route add 198.51.100.0/24 via 192.0.2.2 table 100',
        'route add 2001:db8:c::/64 via 2001:db8::2 table 100',
      );
      for (const family of ['-4', '-6']) {
        host.exec('ip', family, ...`rule add ipproto 17 sport ${SERVER_PORTS.dnat} lookup 100`.split(' '));
      }
    });
  }

  /** The servers stay on the library and the `decap` of this tree, whatever the balancer runs. */
  async startServers(root: string): Promise<void> {
    const { loadServer } = await import(`${root}/dist/index.js`);
    const decaps = this.hosts.map((host) => this.decap(root, host));
    for (const [index, server] of this.servers.entries()) {
      for (const { name, forward, family, address } of SERVICES) {
        const { cids } = await loadServer(this.conf, { service: name, server: server.name });
        const port = SERVER_PORTS[forward];
        const bound = port === 443 ? address : serverAddress(family, index + 1);
        server.listen(this.hosts[index], bound, port, () => cids.next());
      }
    }
    await Promise.all(decaps);
  }

  decap(root: string, host: Host): Promise<string> {
    return output(root, host, 'decap', 'eth0', '-c', this.conf, '--from', '192.0.2.2', '2001:db8::2');
  }

  async attach(root: string): Promise<Process> {
    const agent = start(root, this.balancer, 'attach', 'eth0', '-c', this.conf, '--metrics', METRICS);
    await agent.line(/^attached/);
    return agent;
  }

  /** Waits for the port, which an agent gets only once its predecessor has let go of it. */
  async metrics(): Promise<string> {
    const script = `
      for (let tries = 0; tries < 300; tries++) {
        const response = await fetch('http://${METRICS}/metrics').catch(() => undefined);
        if (response?.ok) {
          console.log(await response.text());
          break;
        }
        await new Promise((resolve) => setTimeout(resolve, 100));
      }`;
    return (await this.balancer.node(script).succeeded()).stdout;
  }

  connection(service: (typeof SERVICES)[number], routable: boolean): Connection {
    const bind = () => udpSocket(this.client, service.family === 4 ? '0.0.0.0' : '::', this.nextPort++);
    return new Connection(bind, service, routable);
  }

  /** For each service, a connection on each server with each kind of CID. */
  async openEveryKind(): Promise<Connection[]> {
    const onEachServer = async (service, routable) => {
      const found = new Map<string, Connection>();
      for (let tries = 0; found.size < this.servers.length; tries++) {
        if (tries === 40) throw new Error(`40 connections to ${service.name} all reached one server`);
        const connection = await this.connection(service, routable).open();
        found.set(connection.first.server, connection);
      }
      return [...found.values()];
    };
    const kinds = SERVICES.flatMap((service) => [onEachServer(service, true), onEachServer(service, false)]);
    return (await Promise.all(kinds)).flat();
  }
}
