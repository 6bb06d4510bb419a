// Tries connections to the servers, and brings back what became of each. It draws no conclusions.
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
import { datagramProtocol, type DnsProbe, type Endpoint, type Protocol } from '../../config/model.js';
import { sendFrom } from '../../kernel/sockets/borrowed-address.js';
import { sendIcmp } from '../../kernel/sockets/icmp.js';
import { Sniffer } from '../../kernel/sockets/sniffer.js';
import { PolledSocket } from '../../kernel/sockets/udp.js';
import { explainCid } from '../../library/explain.js';
import { MIN_INITIAL_DATAGRAM, parseHeader } from '../../quic/header.js';
import { KeyExchange } from '../../protection/key-exchange.js';
import { Question, type Report } from '../../tunnel/messages.js';
import type { Balancer } from '../balancer.js';
import { Questioner } from '../join/questioner.js';
import { recordedSilence, type Silence } from '../join/silence.js';
import { Connection } from '../probe/connection.js';
import { Handshake, type HandshakeAnswer, type HandshakeOptions } from '../probe/handshake.js';
import { ownAddresses, probeProxyHeader, Sources } from '../probe/sources.js';
import { answeredId, dnsQuery } from '../probe/dns.js';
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
import {
  isJoined,
  isTranslated,
  ownEndpoint,
  repliesByTunnel,
  servingEndpoint,
  type Target,
} from './target.js';

const POLL_MS = 5;
/** Silence counts only once every try has met it. */
const PATIENCE_MS = [700, 1500];
/** A server that has not answered in this time is probably silent, and waiting for it takes no work. */
const QUIET_MS = 200;
/** Each deadline costs a reading of the whole flow table, so tries share them. */
const DEADLINE_STEP_MS = 200;
/** Short, as the server forgets our connection after a second of silence. */
const REBINDING_PATIENCE_MS = [100, 200, 400];
const SOCKET_BUFFER = 4 << 20;
const PACKETS_PER_POLL = 4096;

export interface Conversation {
  readonly answer: HandshakeAnswer;
  /** Where the answer came from. Of several sources, a wrong one. */
  readonly from?: Endpoint;
  readonly error?: Extract<Arrival, { kind: 'error' }>;
  /** The server's transport parameters, if they were asked for and could be read. */
  readonly parameters?: ReadonlyMap<number, Buffer>;
}

export interface ConverseOptions {
  /** Of the datagram. */
  readonly size?: number;
  /** From a socket to the server's own address, whatever the mode. */
  readonly bySocket?: boolean;
  /** From this address, which the host need not have. Only with `bySocket`, or under `join`. */
  readonly source?: string;
  /** By default, as the service has it. */
  readonly proxyHeader?: boolean;
  /** Makes the Initial one that follows a Retry. `client` is as the server will see it. */
  readonly afterRetry?: (client: Endpoint) => Pick<HandshakeOptions, 'dcid' | 'token'>;
}

/** How one conversation's datagrams reach the server: from a socket, or through the program. */
interface Channel {
  readonly client: Endpoint;
  readonly send: (datagram: Buffer) => void;
}

export class Prober {
  private readonly socket = PolledSocket.open(SOCKET_BUFFER);
  private readonly secondSocket = PolledSocket.open(SOCKET_BUFFER);
  private readonly cidMark = randomBytes(4);
  private readonly sniffer = new Sniffer(this.cidMark);
  private readonly listeners = new Set<(arrival: Arrival) => void>();
  private readonly ports = new Map<string, ClientPorts>();
  private readonly questioner = new Questioner();
  private readonly rules = new AccessRules();
  private readonly entrance: Entrance;
  private readonly flows: OwnFlows;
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

  /** A handshake whose answer is read. */
  async converse(target: Target, options: ConverseOptions = {}): Promise<Conversation> {
    let heard: Conversation = { answer: { kind: 'silent', retried: false } };
    for (const patienceMs of PATIENCE_MS) {
      const channel =
        options.bySocket || isTranslated(target)
          ? this.bySocket(target, options)
          : await this.throughProgram(target, this.socket, options.source);
      heard = await this.converseOnce(target, channel, options, patienceMs);
      if (heard.answer.kind !== 'silent' || heard.error) break;
    }
    return heard;
  }

  /** Whether a client's datagram of this size draws an answer that comes back by the right way. */
  async roundTrip(target: Target, size = MIN_INITIAL_DATAGRAM): Promise<boolean> {
    if (!isTranslated(target)) return (await this.converse(target, { size })).answer.kind !== 'silent';
    for (const patienceMs of PATIENCE_MS) {
      const channel = await this.throughProgram(target);
      const reply = this.flows.add(channel.client, 'quic', target.id);
      const handshake = new Handshake(
        { ...target.hello, dcid: unroutableCid(target) },
        padded(channel, size),
      );
      const isAnswered = await this.waitFor(target, reply, patienceMs);
      if (!isAnswered) continue;
      // Only now: after an Initial that was dropped, the program would take this for another connection.
      handshake.close();
      return true;
    }
    return false;
  }

  /** Completes a handshake, and goes on from another port, as after a NAT rebinding. Returns who answers there. */
  async rebind(target: Target): Promise<Endpoint | undefined> {
    const [before, after] = [
      await this.throughProgram(target),
      await this.throughProgram(target, this.secondSocket),
    ];
    const connection = new Connection(
      { ...target.hello, dcid: unroutableCid(target) },
      this.cidMark,
      before.send,
    );
    let from: Endpoint | undefined;
    const listener = (arrival: Arrival): void => {
      if (arrival.kind !== 'datagram' || !connection.owns(arrival.payload)) return;
      if (arrival.toPort === after.client.port) from = wrongOrLatest(target, from, arrival.from);
      else connection.receive(arrival.payload);
    };
    await this.waitFor(target, () => connection.isComplete, PATIENCE_MS[0], listener);
    for (const patienceMs of connection.isComplete ? REBINDING_PATIENCE_MS : []) {
      connection.ping(after.send);
      if (await this.waitFor(target, () => from, patienceMs, listener)) break;
    }
    connection.close();
    return from;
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

  /** A query whose answer is read. Undefined if nothing comes back. */
  async askDns(target: Target, probe: DnsProbe): Promise<Arrival | undefined> {
    for (const patienceMs of PATIENCE_MS) {
      const channel = isTranslated(target) ? this.bySocket(target, {}) : await this.throughProgram(target);
      // The sniffer sees a datagram whose first bit is set.
      const id = 0x8000 | randomInt(0x8000);
      const query = dnsQuery(id, probe);
      let heard: Arrival | undefined;
      const listener = (arrival: Arrival): void => {
        if (arrival.kind === 'error' && arrival.quoted.includes(query)) heard = arrival;
        if (
          arrival.kind === 'datagram' &&
          arrival.toPort === channel.client.port &&
          answeredId(arrival.payload) === id
        )
          heard = arrival;
      };
      channel.send(query);
      if (await this.waitFor(target, () => heard, patienceMs, listener)) return heard;
    }
    return undefined;
  }

  /** For `nat` and `dnat`: whether the answer to a client's query comes back through the program. */
  async roundTripDns(target: Target, probe: DnsProbe): Promise<boolean> {
    for (const patienceMs of PATIENCE_MS) {
      const channel = await this.throughProgram(target);
      const reply = this.flows.add(channel.client, 'udp', target.id);
      channel.send(dnsQuery(randomInt(0x10000), probe));
      if (await this.waitFor(target, reply, patienceMs)) return true;
    }
    return false;
  }

  /** Sends a SYN, and resets the connection if it is answered. The server's MSS is seen only under direct return. */
  async connectTcp(target: Target): Promise<{ reply?: Reply; mss?: number }> {
    for (const patienceMs of PATIENCE_MS) {
      const stateless = isJoined(target);
      if (!stateless) await this.rules.admit(target.slotted.service, this.clientOf(target));
      const ends = stateless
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

  private async converseOnce(
    target: Target,
    channel: Channel,
    options: ConverseOptions,
    patienceMs: number,
  ): Promise<Conversation> {
    const scid = randomBytes(8);
    const exchange = options.afterRetry && new KeyExchange();
    const hello = { ...target.hello, dcid: unroutableCid(target), ...options.afterRetry?.(channel.client) };
    const handshake = new Handshake(
      { ...hello, scid, keyShare: exchange?.keyShare },
      padded(channel, options.size),
    );
    const datagrams: Buffer[] = [];
    let from: Conversation['from'], error: Conversation['error'], parameters: Conversation['parameters'];

    const listener = (arrival: Arrival): void => {
      if (arrival.kind === 'error' && arrival.quoted.includes(scid)) error = arrival;
      if (arrival.kind !== 'datagram' || !parseHeader(arrival.payload)?.dcid.equals(scid)) return;
      from = wrongOrLatest(target, from, arrival.from);
      datagrams.push(arrival.payload);
      handshake.receive(arrival.payload);
      const { clientHello, serverHello } = handshake;
      parameters ??= serverHello && exchange?.serverParameters({ clientHello, serverHello, datagrams });
    };
    const isOver = (): unknown =>
      handshake.answer.kind === 'silent'
        ? error
        : handshake.answer.kind !== 'accepted' || !exchange || parameters;
    await this.waitFor(target, isOver, patienceMs, listener);
    return { answer: handshake.answer, from, error, parameters };
  }

  private bySocket(
    target: Target,
    { source, proxyHeader = target.slotted.service.proxyProtocol }: ConverseOptions,
  ): Channel {
    const { address, port } = ownEndpoint(target);
    const destination = this.socket.destination(address, port);
    if (!destination) throw new Untried('this kernel has no IPv6');
    const client = { address: sourceOf(target), port: this.socket.port };
    if (source) return { client, send: (datagram) => sendFrom(source, datagram, address, port) };
    const header = proxyHeader ? [probeProxyHeader(client, target.listen)] : [];
    return {
      client,
      send: (datagram) => this.socket.send(Buffer.concat([...header, datagram]), destination),
    };
  }

  private async throughProgram(target: Target, socket = this.socket, source?: string): Promise<Channel> {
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
  private async waitFor<T>(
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

function wrongOrLatest(target: Target, earlier: Endpoint | undefined, latest: Endpoint): Endpoint {
  return earlier && formatEndpoint(earlier) !== servingEndpoint(target) ? earlier : latest;
}

/** A receiver discards what follows the last packet of a datagram (RFC 9000, section 12.2). */
function padded(channel: Channel, size = 0): (datagram: Buffer) => void {
  return (datagram) => channel.send(Buffer.concat([datagram], Math.max(size, datagram.length)));
}

/** A DCID that names no server, so that the hash chooses. Where every CID names one, any will have to do. */
function unroutableCid({ slotted }: Target): Buffer {
  const cids = Array.from({ length: 8 }, () => randomBytes(8));
  return cids.find((cid) => !explainCid(slotted.service, cid).server) ?? cids[0];
}
