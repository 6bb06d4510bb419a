// Clients that do at random whatever RFC 9000 lets them, short of what docs/reference/connections.md says cannot survive.
import { Connection } from '../support/actors/connection.js';
import type { Deployment, Endpoint } from '../support/actors/deployment.js';
import { shortPacket, VERSION_2 } from '../support/actors/packets.js';
import { unroutable, type Server } from '../support/actors/servers.js';
import type { Random } from '../support/random.js';

const MOST_CONNECTIONS = 40;
const HANDSHAKE_TIMEOUT_SECONDS = 10;
/** The sites are always short of NAT ports. A real client repeats its Initial sooner than this. */
const UNPROVEN_SILENCE_SECONDS = 2.5;

interface Client {
  connection: Connection;
  /** What is left of its handshake. */
  handshake?: Iterator<unknown>;
  started: number;
  /** Whether a balancer that knows only its addresses and ports would choose its server. */
  isWhereHashed: boolean;
  /** Whether the balancer in charge saw its handshake, and so the length of its CIDs. */
  wasObserved: boolean;
}

/** What has passed between one socket and one address of the service. */
interface Path {
  servers: Set<Server>;
  /** Of the last long header that had a server's CID. */
  latestHandshake?: Server;
}

export class Clients {
  /** How often each thing was done. */
  readonly done: Record<string, number> = {};
  private live: Client[] = [];
  /** Their servers have died, which they do not know yet. */
  private orphans: Connection[] = [];
  private readonly usedSockets: Endpoint[] = [];
  private readonly paths = new Map<string, Path>();
  private readonly random: Random;

  constructor(
    private readonly site: Deployment,
    private readonly learnsCids: boolean,
    private readonly idleSeconds: number,
  ) {
    this.random = site.random;
  }

  step(): void {
    const { random, site } = this;
    const keepsPort = ({ lastSent }: Connection): boolean =>
      site.plan.forward !== 'nat' || site.now - lastSent < UNPROVEN_SILENCE_SECONDS;
    this.live = this.live.filter(({ connection, handshake, started }) =>
      handshake
        ? site.now - started < HANDSHAKE_TIMEOUT_SECONDS && keepsPort(connection)
        : site.now - connection.lastSent < this.idleSeconds - 1,
    );
    const shaking = this.live.filter(({ handshake }) => handshake);
    if (this.orphans.length > 0 && random.chance(0.05)) {
      const orphan = random.pick(this.orphans);
      site.toServer(orphan.datagram(shortPacket(random, orphan.dcid)));
    } else if (this.live.length === 0 || (this.live.length < MOST_CONNECTIONS && random.chance(0.12)))
      this.dial();
    else if (shaking.length > 0 && random.chance(0.4)) this.advance(random.pick(shaking));
    else this.act(random.pick(this.live));
  }

  finishHandshakes(): void {
    this.step();
    for (const client of this.live) while (client.handshake) this.advance(client);
  }

  /** Call it when the servers that take new connections, or their weights, have changed. */
  notePoolChange(): void {
    for (const client of this.live) client.isWhereHashed = false;
  }

  noteDeath(server: Server): void {
    this.orphans = this.live.map(({ connection }) => connection).filter((each) => each.server === server);
    this.live = this.live.filter(({ connection }) => connection.server !== server);
  }

  /** Those that can survive it go on at once. */
  noteTakeover(): void {
    this.orphans = [];
    this.paths.clear();
    this.live = this.live.filter(
      ({ connection, handshake, isWhereHashed }) =>
        !handshake &&
        (connection.server.isRoutable ||
          (isWhereHashed &&
            this.neighbours(connection).every((each) => each.connection.server === connection.server))),
    );
    for (const client of this.live) {
      client.wasObserved = false;
      client.connection.seen = undefined;
      this.arrive(client.connection);
      this.count(
        `survived a takeover with ${client.connection.server.isRoutable ? 'routable' : 'random'} CIDs`,
      );
    }
  }

  private dial(): void {
    const { random, site } = this;
    // Without learning, the balancer cannot tell a socket's connections apart.
    const reuses = this.learnsCids && this.usedSockets.length > 0 && random.chance(0.45);
    let socket = reuses ? random.pick(this.usedSockets.slice(-12)) : site.newSocket();
    // RFC 9000, 5.1: a client without CIDs has its socket to itself.
    const others = this.live.filter(({ connection }) => connection.socket === socket);
    if (others.some(({ connection }) => connection.scid.length === 0)) socket = site.newSocket();
    const scidLength = random.pick(others.length > 0 ? [4, 8, 20] : [0, 0, 4, 8, 20]);
    this.usedSockets.push(socket);

    // A random DCID can happen to name a server.
    const namesServer = random.chance(0.1);
    const firstDcid = namesServer
      ? random.pick(site.servers.filter(({ isRoutable }) => isRoutable)).issueCid(random)
      : unroutable(random, random.pick([8, 8, 16, 18, 20]));
    const to = random.pick([site.listeners[0], random.pick(site.listeners)]);
    const connection = new Connection(site, {
      socket,
      to,
      firstDcid,
      scidLength,
      version: random.pick([1, 1, VERSION_2]),
    });
    const client = {
      connection,
      handshake: this.shakeHands(connection),
      started: site.now,
      isWhereHashed: !namesServer && !reuses,
      wasObserved: true,
    };
    this.live.push(client);
    this.advance(client);

    const path = this.pathOf(connection);
    path.servers.add(connection.server);
    if (path.servers.size > 1) this.count('shared a socket between servers');
  }

  private *shakeHands(connection: Connection): Iterator<unknown> {
    const { random } = this;
    const resumes = random.chance(0.3);
    if (resumes && random.chance(0.2)) yield connection.sendLong('0-RTT');
    yield resumes && random.chance(0.5)
      ? connection.sendLong('Initial', '0-RTT')
      : connection.sendLong('Initial');
    // A ClientHello with a post-quantum key takes two datagrams.
    if (random.chance(0.3)) yield connection.sendLong('Initial');
    if (resumes) yield connection.sendLong('0-RTT');
    if (random.chance(0.1)) {
      yield connection.answerWithRetry();
      yield connection.sendLong('Initial');
    }
    while (random.chance(0.2)) {
      yield connection.answerInitial({ lost: true });
      yield connection.sendLong('Initial');
    }
    yield connection.answerInitial();
    if (random.chance(0.3)) yield connection.sendLong('Initial');
    yield random.chance(0.7) ? connection.sendLong('Initial', 'Handshake') : connection.sendLong('Handshake');
    if (random.chance(0.15)) yield connection.sendLate(resumes ? '0-RTT' : 'Initial');
    if (random.chance(0.2)) yield connection.sendLong('Handshake');
    connection.exchange();
    this.count('shook hands');
  }

  private advance(client: Client): void {
    const { connection } = client;
    const sentBefore = connection.longHeadersWithServerCid;
    if (client.handshake!.next().done) client.handshake = undefined;
    if (connection.longHeadersWithServerCid > sentBefore)
      this.pathOf(connection).latestHandshake = connection.server;
  }

  private act(client: Client): void {
    if (client.handshake) return this.advance(client);
    const { connection } = client;
    const { isRoutable } = connection.server;
    const path = this.pathOf(connection);
    const ownsPath = path.servers.size === 1 || path.latestHandshake === connection.server;
    const roll = this.random.int(0, 99);

    if (roll < 12 && (isRoutable || ownsPath)) {
      connection.changeCid().exchange();
      this.count('changed its CID');
    } else if (roll >= 12 && roll < 20) this.rebind(connection);
    else if (roll >= 20 && roll < 26 && isRoutable) {
      this.arrive(connection.moveTo().changeCid());
      this.count('migrated');
    } else if (roll >= 26 && roll < 36) {
      if (roll < 29 && path.servers.size === 1) connection.resetByClient();
      else if (roll < 32) connection.sendShort().resetByServer();
      else connection.sendShort();
      this.live.splice(this.live.indexOf(client), 1);
      this.count('ended');
    } else if (roll < 55) connection.replyShort().sendShort();
    else connection.exchange();
  }

  /** A NAT gives the socket another port, for all its connections. */
  private rebind(connection: Connection): void {
    const moving = this.neighbours(connection);
    const canMove = ({ connection, handshake, wasObserved }: Client): boolean =>
      !handshake && (connection.server.isRoutable || (this.learnsCids && wasObserved));
    if (!moving.every(canMove)) return;
    const socket = this.site.newSocket();
    this.usedSockets.push(socket);
    for (const client of moving) {
      client.isWhereHashed = false;
      this.arrive(client.connection.moveTo(socket));
      this.count(`rebound with ${client.connection.server.isRoutable ? 'routable' : 'random'} CIDs`);
    }
  }

  private arrive(connection: Connection): void {
    const path = this.pathOf(connection.exchange());
    path.servers.add(connection.server);
  }

  private neighbours({ socket }: Connection): Client[] {
    return this.live.filter(({ connection }) => connection.socket === socket);
  }

  private pathOf({ socket, to }: Connection): Path {
    const key = JSON.stringify([socket, to]);
    if (!this.paths.has(key)) this.paths.set(key, { servers: new Set() });
    return this.paths.get(key)!;
  }

  private count(deed: string): void {
    this.done[deed] = (this.done[deed] ?? 0) + 1;
  }
}
