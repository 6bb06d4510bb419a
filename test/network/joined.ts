// For the tests of `join`: a lab whose servers live in the test's process, and say who they are and whom they see.
// Like a real stack, each answers a QUIC packet that is not its own with a stateless reset.
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Socket } from 'node:net';
import { parseHeader } from '../../src/index.js';
import { endpoint, FAMILIES, VIP, type Family } from '../../testbed/addresses.js';
import { longHeader, shortHeader, u16 } from '../../testbed/frames.js';
import { Lab, type LabOptions, type Member } from '../../testbed/lab.js';
import { cli, until, type Process } from '../../testbed/netns.js';
import { createSite, startServer, type Site } from '../../testbed/peers.js';
import { dial } from '../../testbed/tcp.js';
import { udpSocket, type UdpSocket } from '../support/udp.js';
import { listen } from './echoes.js';
import { listenTcp } from './tcp-echoes.js';

export const KEY = '000102030405060708090a0b0c0d0e0f';
export const SERVER_PORT = 8443;
const CID_LENGTH = 8;
const RESET_LENGTH = 37;
const RESEND_MS = 300;
const LAN = /^(192\.0\.2\.|2001:db8::)/;

/** No token, and the length of what follows. */
export const initialBody = (payload: Buffer) =>
  Buffer.concat([Buffer.of(0), u16(0x4000 | payload.length), payload]);

export class JoinedServer {
  /** Clients' QUIC packets of connections that are not its own. */
  strays = 0;
  readonly sockets: Socket[] = [];
  readonly cids = new Set<string>();
  /** For each connection, by its first CID: sends to where the client was last. */
  readonly pushers = new Map<string, (text: string) => void>();
  ignoresProbes = false;
  private readonly listeners: { close(): unknown }[];

  /** Without `speaksQuic` it leaves the UDP port to a real server, and without `speaksTcp` the TCP port. */
  constructor(
    readonly host: Member,
    speaksQuic = true,
    speaksTcp = true,
    port = SERVER_PORT,
  ) {
    this.listeners = (speaksQuic ? host.families : []).map((family) =>
      listen(host, host.address[family], port, (...args) => this.takeDatagram(...args)),
    );
    if (speaksTcp) this.listeners.push(listenTcp(host, port, (socket) => this.takeConnection(socket)));
  }

  /** Its TCP connections stay open. */
  stopListening(): void {
    for (const listener of this.listeners) listener.close();
  }

  private takeConnection(socket: Socket): void {
    this.sockets.push(socket);
    socket.write(this.greeting(socket.remoteAddress));
    socket.pipe(socket);
  }

  private greeting(client = ''): string {
    return `${this.host.name} ${client.replace('::ffff:', '')}`.padEnd(64);
  }

  private takeDatagram(data: Buffer, peer, socket): void {
    const reply = (datagram: Buffer) => socket.send(datagram, peer.port, peer.address);
    const header = parseHeader(data);
    if (header.form === 'long' && header.version !== 1) {
      const rest = Buffer.of(0, 0, 0, 1);
      if (!this.ignoresProbes) reply(longHeader({ version: 0, dcid: header.scid, scid: header.dcid, rest }));
    } else if (header.form === 'long') {
      const scid = createHash('sha256')
        .update(header.dcid)
        .update(this.host.name)
        .digest()
        .subarray(0, CID_LENGTH);
      this.cids.add(scid.toString('hex'));
      reply(
        longHeader({
          first: 0xc0,
          dcid: header.scid,
          scid,
          rest: initialBody(Buffer.from(this.greeting(peer.address))),
        }),
      );
    } else {
      const cid = data.subarray(1, 1 + CID_LENGTH);
      const say = (text: string) =>
        reply(shortHeader(cid, Buffer.concat([Buffer.from(text.padEnd(64)), randomBytes(16)])));
      if (this.cids.has(cid.toString('hex'))) {
        this.pushers.set(cid.toString('hex'), say);
        return say(this.greeting(peer.address));
      }
      // An agent sends some from the LAN, to learn whether the server resets.
      if (!LAN.test(peer.address)) this.strays++;
      reply(shortHeader(randomBytes(RESET_LENGTH - 17), createHash('md5').update(cid).digest()));
    }
  }
}

export interface Connection {
  /** The name of the server that took it, and the client's address as that saw it. */
  readonly server: string;
  readonly seenAs: string;
  /** Rejects unless the same server answers. */
  ask(): Promise<void>;
}

export class QuicConnection implements Connection {
  server = '';
  seenAs = '';
  cid = Buffer.alloc(0);
  resets = 0;
  socket: UdpSocket;

  constructor(
    private readonly host: Member,
    private readonly family: Family,
    private readonly to = { address: VIP[family], port: 443 },
  ) {
    this.rebind();
  }

  rebind(): void {
    this.socket = udpSocket(this.host, this.host.address[this.family]);
    this.socket.socket.on('message', (data) => (this.resets += Number(data.length === RESET_LENGTH)));
  }

  async open(): Promise<this> {
    const scid = randomBytes(4);
    const initial = longHeader({
      first: 0xc0,
      dcid: randomBytes(12),
      scid,
      rest: initialBody(Buffer.alloc(1200)),
    });
    const answer = await this.exchange(
      initial,
      (data) => data[0] >= 0x80 && parseHeader(data).dcid.equals(scid),
    );
    this.cid = parseHeader(answer).scid;
    [this.server, this.seenAs] = answer.subarray(-64).toString().split(' ');
    await this.ask();
    return this;
  }

  async ask(): Promise<void> {
    const answer = await this.exchange(shortHeader(this.cid), (data) => data[0] < 0x80);
    if (!answer.includes(`${this.server} `)) throw new Error(`a connection to ${this.server} drew a reset`);
  }

  private async exchange(datagram: Buffer, isAnswer: (data: Buffer) => boolean): Promise<Buffer> {
    this.socket.inbox.length = 0;
    let sentAt = -Infinity;
    const { data } = await until(`an answer from ${this.server || 'any server'}`, () => {
      if (performance.now() > sentAt + RESEND_MS) {
        sentAt = performance.now();
        void this.socket.send(datagram, this.to.address, this.to.port);
      }
      const { address, port } = this.to;
      return this.socket.inbox.find(
        (each) => each.address === address && each.port === port && isAnswer(each.data),
      );
    });
    return data;
  }
}

export class TcpConnection implements Connection {
  server = '';
  seenAs = '';
  readonly socket: Socket;
  private error?: Error;
  private received: Buffer[] = [];

  constructor(host: Member, family: Family, to = { address: VIP[family], port: 443 }) {
    this.socket = new Socket({ fd: dial(host, { from: host.address[family], ...to }) });
    this.socket.on('error', (error) => (this.error = error)).on('data', (data) => this.received.push(data));
    host.onRemove(() => this.socket.destroy());
  }

  async open(): Promise<this> {
    [this.server, this.seenAs] = (await this.read(64)).toString().split(' ');
    return this;
  }

  async ask(octets = 8): Promise<void> {
    const sent = randomBytes(octets);
    this.socket.write(sent);
    if (!(await this.read(octets)).equals(sent))
      throw new Error(`the echo from ${this.server} is not intact`);
  }

  async read(octets: number): Promise<Buffer> {
    const count = () => this.received.reduce((sum, { length }) => sum + length, 0);
    await until(
      () => `${octets} octets from ${this.server || 'any server'}, not ${count()}`,
      () => {
        if (this.error) throw this.error;
        return count() >= octets;
      },
    );
    return Buffer.concat(this.received.splice(0));
  }

  async close(): Promise<void> {
    await once(this.socket.end(), 'close');
  }
}

export interface JoinedOptions extends LabOptions {
  /** Of the servers' addresses in the configuration. Default 4. */
  tunnelFamily?: Family;
  /** ngtcp2's server takes QUIC, and serves `site`. */
  ngtcp2?: boolean;
  /** More fields of the service. */
  service?: object;
  /** More fields beside `services`. */
  top?: object;
}

/** One dual-stack service, behind a source check unless the options say otherwise. */
export class JoinedLab extends Lab {
  readonly programs: JoinedServer[] = [];
  readonly agents = new Map<Member, Process>();
  site?: Site;
  /** Those of `servers` that the configuration lists. */
  pool = [...this.servers];

  constructor(private readonly settings: JoinedOptions = {}) {
    super({ forward: 'join', sourceCheck: true, ...settings });
  }

  write(service: object = {}, top = this.settings.top): void {
    const { tunnelFamily = 4 } = this.settings;
    const servers = this.pool.map(({ name, address }) => ({
      name,
      address: endpoint(address[tunnelFamily], SERVER_PORT),
    }));
    const listen = FAMILIES.map((family) => endpoint(VIP[family], 443));
    const base = {
      name: 'web',
      listen,
      protocols: ['quic', 'tcp'],
      forward: 'join',
      tunnel: { key: KEY },
      servers,
    };
    this.configure({
      table_size: 65536,
      ...this.settings.top,
      ...top,
      services: [{ ...base, ...this.settings.service, ...service }],
    });
  }

  /** Starts the programs, joins the servers, and attaches the balancers with their agents. */
  async begin(balancers = this.balancers, options: string[] = []): Promise<this> {
    const site = (this.site = this.settings.ngtcp2 ? createSite(this.net, 1 << 20) : undefined);
    this.write();
    this.programs.push(...this.servers.map((server) => new JoinedServer(server, !site)));
    if (site)
      await Promise.all(
        this.servers.map((host) => startServer(host, site, { address: '*', port: SERVER_PORT })),
      );
    await this.join();
    for (const balancer of balancers) await this.startBalancer(balancer, options);
    return this;
  }

  /** Resolves once every server has passed its checks there. */
  async startBalancer(balancer: Member, options: string[] = []): Promise<void> {
    this.agents.set(balancer, await this.attach(options, balancer));
    await this.allPass(balancer);
  }

  async allPass(balancer = this.balancer): Promise<void> {
    const isChecked = ({ state, health }) => state === 'drained' || !health || health.reason === 'answered';
    await until('every server to pass', async () =>
      (await this.status(balancer)).services[0].servers.every(isChecked),
    );
  }

  /** As a power cut would. The router learns of it from `routeTo`. */
  kill(balancer: Member): void {
    this.agents.get(balancer)?.kill();
    balancer.link.peer.host.ip(`link set ${balancer.link.peer.name} nomaster`);
  }

  onServer(server: Member, ...args: string[]): Process {
    return cli(server, 'join', ...args);
  }

  async serverStatus(server: Member) {
    return JSON.parse((await this.onServer(server, '--status', '--json').succeeded()).stdout);
  }

  /** So many of each protocol in each family. */
  async connect(count: number, client = this.client): Promise<(QuicConnection | TcpConnection)[]> {
    const each = (family: Family) => [new QuicConnection(client, family), new TcpConnection(client, family)];
    return Promise.all(
      Array.from({ length: count }, () => FAMILIES.flatMap(each))
        .flat()
        .map((one) => one.open()),
    );
  }

  get strays(): number {
    return this.programs.reduce((sum, { strays }) => sum + strays, 0);
  }
}

export const askAll = (connections: Connection[]) => Promise.all(connections.map((each) => each.ask()));

export const serversOf = (connections: Connection[]) =>
  [...new Set(connections.map(({ server }) => server))].sort();
