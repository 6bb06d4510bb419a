// Finds out what the data plane must know before it can judge a search: whether a service's servers speak QUIC, and
// which of them never send a stateless reset. Of those, the first answer is proof enough (bpf/balancer/search/answers.h).
// Of the others it measures how long they take a CID to be.

import { randomBytes } from 'node:crypto';
import { createSocket, type RemoteInfo, type Socket } from 'node:dgram';
import { once } from 'node:events';
import type { Balancer } from '../../balancer/balancer.js';
import type { LiveStruct } from '../../balancer/live-struct.js';
import { negotiationProbe, offeredVersions } from '../../balancer/probe/negotiation.js';
import { probeProxyHeader } from '../../balancer/probe/sources.js';
import { placeOf, recordedFinding } from '../../balancer/probe/verdicts.js';
import { resetsCode, searchedServer, searchedService } from '../../balancer/search-state.js';
import { sourceAddressOf } from '../../balancer/server-record.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { searchBudget, type Endpoint } from '../../config/model.js';
import { familyOf } from '../../config/values/address.js';
import { datagramHeader } from '../../config/service/proxy.js';
import type { AgentPart } from '../part.js';
import { PeriodicTask } from '../periodic-task.js';
import { strayPacket, TokenOctets } from './token-octets.js';

const TICK_MS = 100;
const PROBES_PER_TICK = 64;
const MAX_QUEUED = 4 * PROBES_PER_TICK;
/** So many probes in a row must draw a Version Negotiation and no reset. */
const CONVINCING_SILENCES = 3;
/** A server may be replaced by one that does reset, so the question stays open. */
const REPEAT_MS = 5000;
/** Some stacks limit their resets, and never answer a whole burst. */
const MEASUREMENTS = 3;
/** Each draws 17 resets, and the socket's buffer holds only about 90. */
const MEASUREMENTS_PER_TICK = 2;

/** What is known of a server's probes. It outlasts a reload. */
interface Progress {
  dueAt: number;
  silences: number;
  /** Whether the probe behind the last stray packet has been answered. Absent before the first. */
  isAnswered?: boolean;
  /** Each try since it was seen to reset. */
  readonly measurements: TokenOctets[];
}

interface Subject {
  readonly slotted: SlottedService;
  readonly server: SlottedServer;
  readonly endpoint: Endpoint;
  readonly service: LiveStruct;
  readonly state: LiveStruct;
  readonly progress: Progress;
}

const nameOf = ({ address, port }: Endpoint): string => `${address} ${port}`;

export class Surveyor implements AgentPart {
  private balancer!: Balancer;
  /** Services that have yet to show that they speak QUIC, and whose health checks can show it. */
  private unproven: SlottedService[] = [];
  private subjects: Subject[] = [];
  private byEndpoint = new Map<string, Subject[]>();
  private next = 0;
  private readonly sockets = new Map<number, Promise<Socket>>();
  private readonly task = new PeriodicTask({ action: 'probe the servers for the search' }, () => this.tick());

  async reconfigure(balancer: Balancer): Promise<void> {
    await this.task.stop();
    this.balancer = balancer;
    const searched = balancer.services.filter(
      ({ service, servers }) => searchBudget(service) > 0 && servers.length > 1,
    );
    this.unproven = searched.filter(({ service }) => service.health && service.protocols.includes('quic'));
    const known = new Map(this.subjects.map(({ server, progress }) => [server.id, progress]));
    this.subjects = searched
      .filter(({ service }) => service.protocols.includes('quic'))
      .flatMap((slotted) =>
        slotted.servers.map((server) => this.subjectOf(slotted, server, known.get(server.id))),
      );
    this.byEndpoint = new Map();
    for (const subject of this.subjects) {
      const name = nameOf(subject.endpoint);
      this.byEndpoint.set(name, [...(this.byEndpoint.get(name) ?? []), subject]);
    }
    if (searched.length > 0) this.task.start(TICK_MS);
    else await this.stop();
  }

  async stop(): Promise<void> {
    await this.task.stop();
    this.byEndpoint.clear();
    for (const socket of await Promise.allSettled(this.sockets.values()))
      if (socket.status === 'fulfilled') socket.value.close();
    this.sockets.clear();
  }

  private subjectOf(slotted: SlottedService, server: SlottedServer, progress?: Progress): Subject {
    const state = searchedServer(this.balancer, server.slot);
    const silences = state.get('resets') === resetsCode('never') ? CONVINCING_SILENCES : 0;
    return {
      slotted,
      server,
      endpoint: {
        address: server.server.address,
        port: server.server.port ?? slotted.service.listen[0].port,
      },
      service: searchedService(this.balancer, slotted.slot),
      state,
      progress: progress ?? { dueAt: 0, silences, measurements: [] },
    };
  }

  private async tick(): Promise<void> {
    this.unproven = this.unproven.filter((slotted) => !this.takeProofFromHealth(slotted));
    const { subjects } = this;
    const now = performance.now();
    // Some stacks limit their resets, so one that has been seen settles the question.
    const isDue = ({ slotted, progress, service, state }: Subject): boolean =>
      progress.dueAt <= now &&
      state.get('resets') !== resetsCode('seen') &&
      // Servers that may speak other UDP get a QUIC probe only if their health checks send them some anyway.
      (service.get('speaks_quic') !== 0 || slotted.service.health !== undefined);
    let measured = 0;
    for (let seen = 0; seen < Math.min(subjects.length, PROBES_PER_TICK); seen++) {
      const subject = subjects[this.next++ % subjects.length];
      if (isDue(subject)) await this.probe(subject, now);
      else if (measured < MEASUREMENTS_PER_TICK && subject.state.get('resets') === resetsCode('seen'))
        measured += Number(await this.measure(subject, now));
    }
  }

  private takeProofFromHealth({ slot, servers }: SlottedService): boolean {
    const { balancer } = this;
    const hasProof = servers.some(
      (each) =>
        recordedFinding(balancer.serverState(each.slot), placeOf({ protocol: 'quic' }))?.reason ===
        'answered',
    );
    if (hasProof) searchedService(balancer, slot).set('speaks_quic', true);
    return hasProof;
  }

  /** Sends a packet of no connection, and behind it a probe whose answer shows that the server was listening. */
  private async probe(subject: Subject, now: number): Promise<void> {
    const { endpoint, progress } = subject;
    const socket = await this.socketFor(endpoint.address);
    // Probes for hosts that are off fill the socket for seconds, and Node would queue the rest without a bound.
    if (socket.getSendQueueCount() > MAX_QUEUED) return;
    const speaksQuic = subject.service.get('speaks_quic') !== 0;
    if (speaksQuic) this.conclude(subject, now);
    else progress.dueAt = now + REPEAT_MS;

    this.send(socket, subject, [...(speaksQuic ? [strayPacket()] : []), negotiationProbe(randomBytes(8))]);
  }

  /** Returns whether it has sent anything. A joined server knows the length itself. */
  private async measure(subject: Subject, now: number): Promise<boolean> {
    const { slotted, endpoint, state, progress } = subject;
    const { measurements } = progress;
    if (slotted.service.forward === 'join' || state.get('token_octets')) return false;
    const result = measurements.at(-1)?.result;
    if (result) state.set('token_octets', result);
    const isWaiting = measurements.length > 0 && now < progress.dueAt;
    if (result || isWaiting || measurements.length === MEASUREMENTS) return false;
    const socket = await this.socketFor(endpoint.address);
    if (socket.getSendQueueCount() > MAX_QUEUED) return false;
    const measurement = new TokenOctets();
    measurements.push(measurement);
    progress.dueAt = now + REPEAT_MS;
    this.send(socket, subject, measurement.packets);
    return true;
  }

  private send(socket: Socket, { slotted: { service }, server, endpoint }: Subject, packets: Buffer[]): void {
    const client = {
      address: sourceAddressOf(this.balancer.serverRecord(server.slot)),
      port: socket.address().port,
    };
    const format = datagramHeader(service);
    const prefix = format ? [probeProxyHeader(format, client, service.listen[0])] : [];
    // A packet that cannot be sent is one that is not answered.
    for (const packet of packets)
      socket.send([...prefix, packet], endpoint.port, endpoint.address, () => undefined);
  }

  /** Judges the last stray packet, as the next is about to leave. */
  private conclude({ state, progress }: Subject, now: number): void {
    if (progress.isAnswered !== undefined)
      progress.silences = progress.isAnswered ? progress.silences + 1 : 0;
    const isSure = progress.silences >= CONVINCING_SILENCES;
    if (state.get('resets') !== resetsCode('seen'))
      state.set('resets', resetsCode(isSure ? 'never' : 'unknown'));
    progress.dueAt = now + (isSure || progress.isAnswered === false ? REPEAT_MS : 0);
    progress.isAnswered = false;
  }

  private hear(datagram: Buffer, from: RemoteInfo): void {
    const isNegotiation = Boolean(offeredVersions(datagram)?.length);
    for (const { service, state, progress } of this.byEndpoint.get(nameOf(from)) ?? []) {
      const hasHadStray = progress.isAnswered !== undefined;
      if (isNegotiation) service.set('speaks_quic', true);
      else progress.measurements.at(-1)?.hear(datagram);
      if (hasHadStray && isNegotiation) progress.isAnswered = true;
      else if (hasHadStray) state.set('resets', resetsCode('seen'));
      else if (isNegotiation) progress.dueAt = 0;
    }
  }

  private socketFor(address: string): Promise<Socket> {
    const family = familyOf(address);
    const open = async (): Promise<Socket> => {
      const socket = createSocket(`udp${family}`, (datagram, from) => this.hear(datagram, from));
      await once(socket.bind(), 'listening');
      return socket;
    };
    if (!this.sockets.has(family)) this.sockets.set(family, open());
    return this.sockets.get(family) as Promise<Socket>;
  }
}
