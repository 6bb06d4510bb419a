// The ways by which `doctor` reaches the servers, and the wait for their answers. It draws no conclusions.
// quic-tries.ts and dns-tries.ts use them.
//
//                   direct return                          nat and dnat
//   converse()      through the program, from this host    from a socket of this host, as health checks go
//   roundTrip()     the same                               through the program, from a stranger's address
//   connectTcp()    through the program, from this host    through the program, from a stranger's address
//   rebind()        through the program, from this host    not used
//   ping()          not used                               from a socket of this host
//
// `join` is as direct return, but from a stranger's address if the replies come back by the tunnel.

import { randomBytes, randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { familyOf, formatEndpoint } from '../../config/values/address.js';
import { datagramProtocol, routesTcp, type Endpoint, type Protocol } from '../../config/model.js';
import { datagramHeader } from '../../config/service/proxy.js';
import { sendFrom } from '../../kernel/sockets/borrowed-address.js';
import { sendIcmp } from '../../kernel/sockets/icmp.js';
import { Sniffer } from '../../kernel/sockets/sniffer.js';
import { PolledSocket } from '../../kernel/sockets/udp.js';
import { Question, type Report } from '../../tunnel/messages.js';
import type { Balancer } from '../balancer.js';
import { Questioner } from '../join/questioner.js';
import { recordedSilence, type Silence } from '../join/silence.js';
import { ownAddresses, probeProxyHeader, Sources } from '../probe/sources.js';
import { sourceAddressOf } from '../server-record.js';
import { AccessRules } from './access-rules.js';
import { Untried } from './checks.js';
import { Entrance } from './entrance.js';
import { ClientPorts } from './hashed-ports.js';
import { OwnFlows, type Reply } from './own-flows.js';
import {
  ACK,
  echoRequest,
  readPacket,
  RST,
  SYN,
  tcpPacket,
  udpPacket,
  type Arrival,
  type Ends,
} from '../packets.js';
import { usualMss } from './segment-size.js';
import { strangerFor } from './stranger.js';
import { isJoined, isTranslated, ownEndpoint, repliesByTunnel, type Target } from './target.js';

const POLL_MS = 5;
/** Silence counts only once every try has met it. */
export const PATIENCE_MS = [700, 1500];
/** A server that has not answered in this time is probably silent, and waiting for it takes no work. */
const QUIET_MS = 200;
/** Each deadline costs a reading of the whole flow table, so tries share them. */
const DEADLINE_STEP_MS = 200;
const SOCKET_BUFFER = 4 << 20;
const PACKETS_PER_POLL = 4096;

export interface SocketOptions {
  /** From this address, which the host need not have. Only by a socket, or under `join`. */
  readonly source?: string;
  /** By default, as the service has it. */
  readonly proxyHeader?: boolean;
}

/** How one conversation's datagrams reach the server: from a socket, or through the program. */
export interface Channel {
  readonly client: Endpoint;
  readonly send: (datagram: Buffer) => void;
}

export class Prober {
  readonly socket = PolledSocket.open(SOCKET_BUFFER);
  readonly secondSocket = PolledSocket.open(SOCKET_BUFFER);
  readonly cidMark = randomBytes(4);
  private readonly sniffer = new Sniffer(this.cidMark);
  private readonly listeners = new Set<(arrival: Arrival) => void>();
  private readonly ports = new Map<string, ClientPorts>();
  private readonly questioner = new Questioner();
  private readonly rules = new AccessRules();
  private readonly entrance: Entrance;
  readonly flows: OwnFlows;
  private readonly sources: Sources;
  private readonly strangers: Record<4 | 6, string>;
  private readonly quiet = new Set<number>();
  private look?: Promise<number>;
  private lastPort = randomInt(32_768);

  /** `client` takes the place of the stranger of its family. */
  constructor(
    private readonly balancer: Balancer,
    client?: string,
  ) {
    this.entrance = new Entrance(balancer);
    this.flows = new OwnFlows(balancer);
    const own = ownAddresses(balancer);
    this.sources = new Sources(balancer.config, own);
    this.strangers = { 4: strangerFor(4, balancer.config, own), 6: strangerFor(6, balancer.config, own) };
    if (client) this.strangers[familyOf(client)] = client;
  }

  get isIntact(): boolean {
    return this.entrance.isIntact;
  }

  /** Whether the server has left its latest try unanswered for a while. */
  isQuiet(serverId: number): boolean {
    return this.quiet.has(serverId);
  }

  close(): void {
    this.flows.close();
    this.entrance.close();
    this.sniffer.close();
    this.questioner.close();
    this.socket.close();
    this.secondSocket.close();
  }

  /** The address that the server sees in the packets of `roundTrip` and `connectTcp`, unless `nat` hides it. */
  clientOf(target: Target): string {
    const { listen } = target;
    if (isTranslated(target) || repliesByTunnel(target)) return this.strangers[familyOf(listen.address)];
    const own = this.ownClientOf(target);
    if (own) return own;
    throw new Untried(
      `this host has no IPv${familyOf(listen.address)} address of its own that a server could answer`,
    );
  }

  /** An address of this host that can stand for a client of the target. */
  ownClientOf(target: Target): string | undefined {
    const family = familyOf(target.listen.address);
    return this.sources.choose(target.slotted.service, sourceOf(target), family)?.source;
  }

  /** What a joined server says of itself. */
  async question(target: Target): Promise<Report | Silence> {
    const { keys = [], port: tunnelPort } = target.slotted.service.tunnel;
    const { listen: listener, server, id } = target;
    const addressee = { keys, listener, server, sender: sourceOf(target), tunnelPort };
    const timer = setTimeout(() => this.quiet.add(id), QUIET_MS);
    const answer = await this.questioner.ask(addressee, Question.check(addressee));
    clearTimeout(timer);
    // A host sends only one ICMP error a second, and the agent's heartbeats may have drawn them all.
    const recorded = this.balancer.agentRuns ? recordedSilence(this.balancer, target) : undefined;
    return answer === 'no_answer' ? (recorded ?? answer) : answer;
  }

  /** Whether the server's host answers a ping of this size. No QUIC server can be made to send so much in a handshake. */
  async ping(target: Target, size: number): Promise<boolean> {
    const { address } = target.server;
    const mark = randomBytes(8);
    let isAnswered = false;
    const listener = (arrival: Arrival): void => {
      isAnswered ||= arrival.kind === 'echo' && arrival.payload.includes(mark);
    };
    for (const patienceMs of PATIENCE_MS) {
      sendIcmp(address, echoRequest(address, Buffer.concat([mark], size)));
      if (await this.waitFor(target, () => isAnswered, patienceMs, listener)) return true;
    }
    return false;
  }

  /** Sends a SYN, and resets the connection if it is answered. The server's MSS is seen only under direct return. */
  async connectTcp(target: Target): Promise<{ reply?: Reply; mss?: number }> {
    for (const patienceMs of PATIENCE_MS) {
      const stateless = isJoined(target);
      if (!stateless) await this.rules.admit(target.slotted.service, this.clientOf(target));
      // With routes, the program sends a SYN to the server that it is told.
      const ends =
        stateless || routesTcp(target.slotted.service)
          ? { client: { address: this.clientOf(target), port: this.freshPort() }, service: target.listen }
          : this.hashedEnds(target, 'tcp');
      const sequence = randomInt(2 ** 31);
      const noted = this.flows.add(ends.client, 'tcp', target.id);
      let seen: Reply | undefined, mss: number | undefined;
      const listener = (arrival: Arrival): void => {
        if (arrival.kind === 'segment' && arrival.flags & ACK && arrival.acknowledged === sequence + 1) {
          seen = arrival.flags & RST ? 'refused' : 'answered';
          mss = arrival.mss;
        }
      };
      this.entrance.send(target, tcpPacket(ends, SYN, sequence, 0, usualMss(target)), stateless);
      const reply = await this.waitFor(
        target,
        isTranslated(target) ? noted : () => seen,
        patienceMs,
        listener,
      );
      this.entrance.send(target, tcpPacket(ends, RST, sequence + 1), stateless);
      if (reply) return { reply, mss };
    }
    return {};
  }

  bySocket(
    target: Target,
    { source, proxyHeader = datagramHeader(target.slotted.service) !== undefined }: SocketOptions,
  ): Channel {
    const { address, port } = ownEndpoint(target);
    const destination = this.socket.destination(address, port);
    if (!destination) throw new Untried('this kernel has no IPv6');
    const client = { address: sourceOf(target), port: this.socket.port };
    if (source) return { client, send: (datagram) => sendFrom(source, datagram, address, port) };
    const format = datagramHeader(target.slotted.service) ?? 'nginx-quic-lb';
    const header = proxyHeader ? [probeProxyHeader(format, client, target.listen)] : [];
    return {
      client,
      send: (datagram) => this.socket.send(Buffer.concat([...header, datagram]), destination),
    };
  }

  async throughProgram(target: Target, socket = this.socket, source?: string): Promise<Channel> {
    const protocol = datagramProtocol(target.slotted.service) ?? 'quic';
    const stateless = this.entrance.directs && !isTranslated(target);
    if (!stateless) await this.rules.admit(target.slotted.service, this.clientOf(target));
    // One client port can reach a joined server through only one service address at a time.
    const ends = this.entrance.directs
      ? {
          client: {
            address: source ?? this.clientOf(target),
            port: stateless && !isJoined(target) ? socket.port : this.freshPort(),
          },
          service: target.listen,
        }
      : this.hashedEnds(target, protocol);
    if (!stateless) this.flows.add(ends.client, protocol, target.id);
    return {
      client: ends.client,
      send: (datagram) => this.entrance.send(target, udpPacket(ends, datagram), stateless),
    };
  }

  private freshPort(): number {
    return 1024 + (this.lastPort = (this.lastPort + 1) % (65_536 - 1024));
  }

  private hashedEnds(target: Target, protocol: Protocol): Ends {
    const [address, service] = [this.clientOf(target), target.listen];
    const key = `${address} ${formatEndpoint(service)} ${target.slotted.slot} ${protocol}`;
    const ports =
      this.ports.get(key) ?? new ClientPorts(this.balancer, target.slotted, address, service, protocol);
    this.ports.set(key, ports);
    const port = ports.takeFor(target.slot);
    if (port === undefined) throw new Untried('the hash sends it no new connections now');
    return { client: { address, port }, service };
  }

  /** Silence counts only by a look after the deadline, so a stall of this process blames no server. */
  async waitFor<T>(
    { id }: Target,
    result: (notBefore: number) => T,
    patienceMs: number,
    listener?: (arrival: Arrival) => void,
  ): Promise<T> {
    if (listener) this.listeners.add(listener);
    const began = performance.now();
    const deadline = DEADLINE_STEP_MS * Math.ceil((began + patienceMs) / DEADLINE_STEP_MS);
    let isLate: boolean, found: T;
    do {
      const lookedAt = await this.nextLook();
      isLate = lookedAt > deadline;
      found = result(isLate ? deadline : 0);
      if (found) this.quiet.delete(id);
      else if (lookedAt > began + QUIET_MS) this.quiet.add(id);
    } while (!found && !isLate);
    if (listener) this.listeners.delete(listener);
    return found;
  }

  /** One look serves all who wait. Resolves to when it began. */
  private nextLook(): Promise<number> {
    return (this.look ??= sleep(POLL_MS).then(() => {
      const now = performance.now();
      this.look = undefined;
      this.collect();
      return now;
    }));
  }

  private collect(): void {
    // The sniffer has copies of these. Left unread, the errors would fail later sends.
    for (const socket of [this.socket, this.secondSocket]) while (socket.receiveError() ?? socket.receive());
    for (let count = 0, packet; count < PACKETS_PER_POLL && (packet = this.sniffer.receive()); count++) {
      const arrival = readPacket(packet);
      if (arrival) this.listeners.forEach((listener) => listener(arrival));
    }
  }
}

/** This host's address towards the server. */
export function sourceOf({ record }: Target): string {
  return sourceAddressOf(record);
}
