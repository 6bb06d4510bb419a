// The network of the flood tests:  client - router - lan - { flooder, balancer, web-1, web-2 }
import { randomBytes } from 'node:crypto';
import { setImmediate as letOthersRun } from 'node:timers/promises';
import type { Balancer } from '../../src/balancer/balancer.js';
import { serviceCounts } from '../../src/balancer/counters.js';
import { balancerOn } from '../../src/balancer/find.js';
import { tableStatuses } from '../../src/balancer/status-tables.js';
import { frame, initial, longHeader, shortHeader, udpPacket } from '../support/frames.js';
import { sendFrames } from '../support/initial-flood.js';
import { cli, Network, until } from '../support/netns.js';
import { udpSocket, type UdpSocket } from '../support/udp.js';

export const SERVICE = { address: '198.51.100.200', port: 443 };
const CLIENT = '198.51.100.1';
const SOURCE_PORT_OFFSET = 34;

// Only the floods go without a checksum. Discarding them here spares the test's process.
const DISCARD_FLOODS =
  'add table ip t; add chain ip t c { type filter hook prerouting priority 0; }; add rule ip t c udp checksum 0 drop';

export class AbuseLab {
  readonly net = new Network();
  readonly client = this.net.host('client');
  private readonly lan = this.net.bridge('lan');
  readonly flooder = this.lan.connect(this.net.host('flooder'));
  readonly link = this.lan.connect(this.net.host('balancer'), ['192.0.2.2/24']);
  readonly servers = [1, 2].map(
    (n) => this.lan.connect(this.net.host(`web-${n}`), [`192.0.2.2${n}/24`]).host,
  );
  /** They stand in for QUIC servers: each answers with its name, the port that it saw and the datagram's end. */
  readonly echoes: UdpSocket[];
  private balancer!: Balancer;

  constructor(private readonly forward: 'nat' | 'l2') {
    const router = this.net.router('router');
    this.lan.connect(router, ['192.0.2.1/24']);
    this.net.link(
      { host: this.client, addresses: [`${CLIENT}/25`] },
      { host: router, addresses: ['198.51.100.100/25'] },
    );
    this.client.gateway('198.51.100.100');
    router.ip(`route add ${SERVICE.address} via 192.0.2.2`, 'route add blackhole 203.0.113.0/24');
    this.link.host.gateway('192.0.2.1');

    this.echoes = this.servers.map((host, index) => {
      host.gateway('192.0.2.1');
      host.ip(`address add ${SERVICE.address}/32 dev lo`);
      host.exec('nft', DISCARD_FLOODS);
      const echo = udpSocket(host, this.listenAddress(index), SERVICE.port);
      echo.socket.on('message', (data, { address, port }) => {
        echo.socket.send(
          Buffer.concat([Buffer.from(`${host.name} ${port}`), data.subarray(-8)]),
          port,
          address,
        );
      });
      return echo;
    });
  }

  listenAddress(server: number): string {
    return this.forward === 'nat' ? `192.0.2.2${server + 1}` : SERVICE.address;
  }

  async attach(top: object = {}, settings: object = {}): Promise<void> {
    const service = {
      listen: `${SERVICE.address}:${SERVICE.port}`,
      forward: this.forward,
      servers: [1, 2].map((n) => ({ name: `web-${n}`, address: `192.0.2.2${n}` })),
      health: false,
      ...settings,
    };
    await this.run(
      'attach',
      'eth0',
      '--oneshot',
      '-c',
      this.net.file('conf.json', { ...top, services: [service] }),
    );
    this.balancer = this.link.host.enter(() => balancerOn('eth0'));
    this.link.host.onRemove(() => this.balancer.close());
  }

  run(...args: string[]) {
    return cli(this.link.host, ...args).succeeded();
  }

  counts(): Record<string, number> {
    const { outcomes, events } = serviceCounts(this.balancer, this.balancer.services[0].slot);
    return { ...outcomes, ...events };
  }

  entriesIn(table: string): number {
    return tableStatuses(this.balancer).find(({ name }) => name === table)!.used;
  }

  /** Sends two packets, which is what confirms a flow, from each of a range of made-up ports. */
  async confirmFlows(first: number, count: number): Promise<void> {
    const to = Buffer.from(this.link.mac.replaceAll(':', ''), 'hex');
    const datagram = {
      source: '203.0.113.1',
      sourcePort: 0,
      destination: SERVICE.address,
      destinationPort: SERVICE.port,
    };
    const model = frame(udpPacket({ ...datagram, payload: shortHeader(randomBytes(8)), checksum: 'none' }), {
      to,
    });
    const frames = Array.from({ length: count }, (_, i) => {
      const copy = Buffer.from(model);
      copy.writeUInt16BE(1024 + ((first + i) % 64_000), SOURCE_PORT_OFFSET);
      return copy;
    });
    sendFrames(this.flooder, ...frames.flatMap((each) => [each, each]));
    await letOthersRun();
  }

  async connect(): Promise<Connection> {
    const connection = new Connection(this, udpSocket(this.client, CLIENT));
    await connection.exchange(initial({ dcid: randomBytes(8) }));
    await connection.exchange(longHeader({ dcid: randomBytes(8) }));
    // It is live once two packets in a row have taken one path. A flood can displace it before that, if a
    // busy machine makes its round trip long.
    await until('a connection to settle', async () => connection.path === (await connection.ping()));
    return connection;
  }
}

export class Connection {
  /** The server, and the source port that it sees, as of the last answer. */
  path = '';

  constructor(
    private readonly lab: AbuseLab,
    private readonly socket: UdpSocket,
  ) {}

  /** Under a new CID each time, so that only the flow's own state can place it. */
  ping(): Promise<string> {
    return this.exchange(shortHeader(randomBytes(8)));
  }

  /** Waits for no answer. */
  keepAlive(): void {
    void this.socket.send(shortHeader(randomBytes(8)), SERVICE.address, SERVICE.port);
  }

  /** Sends again after a loss, as QUIC would: a flood can overrun the links' queues. */
  async exchange(packet: Buffer): Promise<string> {
    const mark = randomBytes(8);
    let polls = 0;
    const { data } = await until(
      () => `an answer from a server: ${JSON.stringify(this.lab.counts())}`,
      async () => {
        if (polls++ % 10 === 0)
          await this.socket.send(Buffer.concat([packet, mark]), SERVICE.address, SERVICE.port);
        return this.socket.inbox.splice(0).find(({ data }) => data.subarray(-8).equals(mark));
      },
    );
    return (this.path = data.subarray(0, -8).toString());
  }
}
