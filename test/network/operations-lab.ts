// The network of the tests of reloads, health and announcements:  client - router - lan - { balancer, servers }
// Its servers live in the test's process. They echo short headers, and answer long ones as QUIC servers do.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import type { Balancer } from '../../src/balancer/balancer.js';
import { serverCounts } from '../../src/balancer/observe/counters.js';
import { availabilityOf } from '../../src/balancer/install/pools.js';
import { retryModeOf } from '../../src/balancer/retry-mode.js';
import { formatEndpoint } from '../../src/config/values/address.js';
import { parseHeader, parseProxyHeader } from '../../src/index.js';
import { longHeader, shortHeader } from '../../testbed/frames.js';
import { inspectBalancer } from '../support/inspect.js';
import { cli, Network, until, type Host, type Process } from '../../testbed/netns.js';
import { udpSocket } from '../support/udp.js';

export const LAB_TOOLS = ['root', 'ip', 'ethtool', '/dev/net/tun'];
export const VIP = { 4: '203.0.113.10', 6: '2001:db8:f::10' };
export const QUICK_CHECKS = { interval: '100ms', rise: 2, fall: 6 };

/** A socket that keeps nothing in its inbox. */
export function listen(host: Host, address: string, port: number, onMessage) {
  const { socket } = udpSocket(host, address, port);
  return socket.removeAllListeners('message').on('message', (data, peer) => onMessage(data, peer, socket));
}

export class EchoServer {
  readonly address;
  /** While set, it still echoes, so that a test sees where packets go. */
  ignoresProbes = false;
  /** What its Version Negotiation lists, in hex. */
  versions = '00000001';
  readonly probes = [];
  echoed = 0;

  constructor(
    readonly host: Host,
    readonly number: number,
  ) {
    this.address = { 4: `192.0.2.${20 + number}`, 6: `2001:db8::${20 + number}` };
    for (const address of [this.address[4], this.address[6], VIP[4], VIP[6]]) this.listenOn(address, 443);
  }

  listenOn(address: string, port: number): void {
    listen(this.host, address, port, (received, peer, socket) => {
      const proxied = parseProxyHeader(received);
      const data = proxied?.payload ?? received;
      const header = parseHeader(data);
      const reply = (datagram) => socket.send(datagram, peer.port, peer.address);
      if (header.form === 'short') {
        this.echoed++;
        return reply(Buffer.concat([data, Buffer.of(this.number, peer.port >> 8, peer.port & 0xff)]));
      }
      this.probes.push({ to: address, from: peer.address, length: data.length, proxied, ...header });
      const rest = Buffer.from(this.versions, 'hex');
      if (!this.ignoresProbes) reply(longHeader({ version: 0, dcid: header.scid, scid: header.dcid, rest }));
    });
  }
}

/** Which server echoed a datagram, and the source port that it saw. */
export const readEcho = (echo: Buffer) => ({ server: echo.at(-3), port: echo.readUInt16BE(echo.length - 2) });

export const unroutableCid = () => Buffer.concat([Buffer.of(0xe7), randomBytes(7)]);

export class Lab {
  readonly net = new Network();
  readonly client = this.net.host('client');
  readonly router = this.net.router('router');
  readonly host = this.net.host('balancer');
  readonly lan = this.net.bridge('lan');
  readonly link = this.lan.connect(this.host, ['192.0.2.2/24', '2001:db8::2/64']);
  readonly servers: EchoServer[];
  private nextPort = 10_000;

  constructor(serverCount: number) {
    this.lan.connect(this.router, ['192.0.2.1/24', '2001:db8::1/64']);
    this.net.link(
      { host: this.client, addresses: ['198.51.100.2/24', '2001:db8:c::2/64'] },
      { host: this.router, addresses: ['198.51.100.1/24', '2001:db8:c::1/64'] },
    );
    this.client.gateway('198.51.100.1', '2001:db8:c::1');
    this.router.ip('route add 203.0.113.0/24 via 192.0.2.2', `route add ${VIP[6]} via 2001:db8::2`);
    this.servers = Array.from({ length: serverCount }, (_, index) => {
      const host = this.net.host(`web-${index + 1}`);
      this.lan.connect(host, [`192.0.2.${21 + index}/24`, `2001:db8::${21 + index}/64`]);
      host.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1, 'net.ipv4.conf.all.arp_announce': 2 });
      host.ip(`address add ${VIP[4]}/32 dev lo`, `address add ${VIP[6]}/128 dev lo nodad`);
      host.gateway('192.0.2.1', '2001:db8::1');
      return new EchoServer(host, index + 1);
    });
  }

  /** A service with all the servers, named web-1 and so on. */
  service({ family = 4, serverFamily = family, ...rest } = {}) {
    return {
      name: 'web',
      listen: formatEndpoint({ address: VIP[family], port: 443 }),
      servers: this.servers.map(({ host, address }) => ({ name: host.name, address: address[serverFamily] })),
      health: QUICK_CHECKS,
      ...rest,
    };
  }

  write(conf: object, name = 'conf.json'): string {
    return this.net.file(name, { table_size: 65536, ...conf });
  }

  async startAgent(conf: object, interfaces = ['eth0']): Promise<Process> {
    const agent = cli(this.host, 'attach', ...interfaces, '-c', this.write(conf));
    await agent.line('attached');
    return agent;
  }

  attachOnce(conf: object, interfaces = ['eth0']) {
    return this.run('attach', ...interfaces, '--oneshot', '-c', this.write(conf));
  }

  run(...args: string[]) {
    return cli(this.host, ...args).succeeded();
  }

  inspect<T>(read: (balancer: Balancer) => T): T {
    return inspectBalancer(this.host, read);
  }

  status(service = 0) {
    return this.inspect((balancer) => {
      const placed = balancer.services[service];
      const servers = placed.servers.map((each) => ({
        name: each.server.name,
        ...availabilityOf(balancer, each),
        ...serverCounts(balancer, each.slot),
      }));
      const active = balancer.serviceState(placed.slot).get('retry_active') !== 0;
      return { name: placed.service.name, servers, retry: { mode: retryModeOf(balancer, placed), active } };
    });
  }

  /** Waits for the states of the first service's servers, such as `up unhealthy`. */
  async reaches(states: string): Promise<void> {
    const current = () => this.status().servers.map(({ unhealthy }) => (unhealthy ? 'unhealthy' : 'up'));
    await until(
      () => `${states}, not ${current()}`,
      () => current().join(' ') === states,
    );
  }

  /** Opens a flow from a port that was never used. Its function sends a CID, and gives the server's number. */
  flow(family = 4): (cid: Buffer) => Promise<number> {
    const socket = udpSocket(this.client, family === 4 ? '0.0.0.0' : '::', this.nextPort++);
    return async (cid) => {
      await socket.send(shortHeader(cid), VIP[family], 443);
      return readEcho((await socket.receive()).data).server;
    };
  }

  /** The servers that get any of 60 new connections. Of three, one is passed over once in 10^10 times. */
  async serversInUse(family = 4): Promise<number[]> {
    const answers = [];
    // Yielding lets the servers answer their probes meanwhile.
    for (; answers.length < 60; await setImmediate()) answers.push(this.flow(family)(unroutableCid()));
    return [...new Set(await Promise.all(answers))].sort();
  }

  async usesOnly(numbers: number[], family = 4): Promise<void> {
    assert.deepEqual(await this.serversInUse(family), numbers);
  }

  /** Waits until a server has had `count` more probes. */
  async probed(server: EchoServer, count: number): Promise<void> {
    const wanted = server.probes.length + count;
    await until(`${count} probes at ${server.host.name}`, () => server.probes.length >= wanted);
  }
}
