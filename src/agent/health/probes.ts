// Starts each server's probe, of whichever kind, and knows what the latest one has found.

import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Finding, Obstacle, Reason } from '../../balancer/probe/findings.js';
import { Handshake, type HandshakeAnswer } from '../../balancer/probe/handshake.js';
import { negotiationProbe, offeredVersions } from '../../balancer/probe/negotiation.js';
import { hasNextHop } from '../../balancer/server-record.js';
import type { HandshakeProbe, HttpProbe, TcpProbe } from '../../config/model.js';
import { parseHeader } from '../../quic/header.js';
import { parseProxyHeader } from '../../quic/proxy-header.js';
import type { Paths, Sender } from './paths.js';
import type { Prober } from './schedule.js';
import { SocketBudget } from './socket-budget.js';
import { endpointOf, type Target } from './target.js';
import { probeHttp, probeTcp } from './tcp.js';

const CID_LENGTH = 8;
/** Hosts limit how many ICMP errors they send, so one goes on explaining silence for this long. */
const REJECTION_MEMORY_MS = 10_000;

interface Attempt {
  /** Undefined if the probe does not count. */
  finding: Finding | undefined;
  /** The SCID of a QUIC probe, which every answer has as its DCID. */
  cid?: bigint;
  handshake?: Handshake;
  /** Starts a probe over TCP, when its turn for a descriptor comes. */
  open?: () => Socket;
  socket?: Socket;
  /** It had to wait for that turn, so it has not had a whole interval yet. */
  isLate?: boolean;
  rejection?: { readonly reason: Reason; readonly until: number };
}

export class Probes implements Prober<Target> {
  private readonly byServer = new Map<number, Attempt>();
  private readonly byCid = new Map<bigint, Attempt>();
  private readonly sockets = new SocketBudget();

  constructor(
    readonly paths: Paths,
    private readonly onObstacle: (target: Target, obstacle: Obstacle) => void,
  ) {}

  keepOnly(targets: readonly Target[]): void {
    const kept = new Set(targets.map(({ id }) => id));
    for (const id of this.byServer.keys()) if (!kept.has(id)) this.end(id);
  }

  close(): void {
    this.keepOnly([]);
    this.paths.close();
  }

  /** Takes in the answers and the ICMP errors that have come. */
  collect(): void {
    for (const { quoted, reason } of this.paths.rejections()) {
      const header = parseHeader(parseProxyHeader(quoted)?.payload ?? quoted);
      const attempt = header?.form === 'long' && this.attemptWith(header.scid);
      if (!attempt || attempt.finding?.reason === 'answered') continue;
      attempt.finding = { reason };
      attempt.rejection = { reason, until: performance.now() + REJECTION_MEMORY_MS };
    }
    for (const datagram of this.paths.answers()) {
      const header = parseHeader(datagram);
      const attempt = header?.form === 'long' && this.attemptWith(header.dcid);
      if (!attempt) continue;
      attempt.rejection = undefined;
      attempt.finding = readAnswer(attempt, datagram) ?? attempt.finding;
    }
  }

  findingOf({ id }: Target): Finding | undefined {
    const attempt = this.byServer.get(id);
    return attempt?.isLate ? undefined : attempt?.finding;
  }

  send(target: Target): void {
    const previous = this.byServer.get(target.id);
    if (previous?.isLate) return void (previous.isLate = !previous.socket);
    const last = previous?.rejection;
    const rejection = last && last.until > performance.now() ? last : undefined;
    const attempt: Attempt = { finding: { reason: rejection?.reason ?? 'no_answer' }, rejection };
    this.end(target.id);
    this.byServer.set(target.id, attempt);

    const { probe } = target.health;
    // Clients' packets are dropped, however well the server would answer.
    if (!hasNextHop(target.record)) attempt.finding = { reason: 'no_next_hop' };
    else if (probe.type === 'tcp' || probe.type === 'http') this.sendOverTcp(target, probe, attempt);
    else this.sendOverQuic(target, probe.type === 'handshake' ? probe : undefined, attempt);
  }

  private sendOverTcp(target: Target, probe: TcpProbe | HttpProbe, attempt: Attempt): void {
    const { address, port } = endpointOf(target);
    const server = { address, port: probe.port ?? port };
    const report = (finding?: Finding): void => void Object.assign(attempt, { finding, isLate: false });
    attempt.open = () =>
      (attempt.socket = probe.type === 'tcp' ? probeTcp(server, report) : probeHttp(server, probe, report));
    this.sockets.request(attempt.open);
    attempt.isLate = !attempt.socket;
  }

  private sendOverQuic(target: Target, handshake: HandshakeProbe | undefined, attempt: Attempt): void {
    const sender: Sender | Obstacle = this.paths.to(target);
    if (typeof sender === 'string') {
      attempt.finding = undefined;
      return this.onObstacle(target, sender);
    }
    const send = (datagram: Buffer): void => {
      const result = sender(datagram);
      // A close that cannot be sent takes nothing from the answer that came before it.
      if (result === 'sent' || attempt.handshake?.answer.kind === 'accepted') return;
      attempt.finding = result === 'busy' ? undefined : { reason: result };
    };
    const scid = randomCid();
    attempt.cid = scid.readBigUInt64LE();
    this.byCid.set(attempt.cid, attempt);
    if (handshake) attempt.handshake = new Handshake({ ...handshake, scid }, send);
    else send(negotiationProbe(scid));
  }

  private attemptWith(cid: Buffer): Attempt | undefined {
    return cid.length === CID_LENGTH ? this.byCid.get(cid.readBigUInt64LE()) : undefined;
  }

  private end(id: number): void {
    const attempt = this.byServer.get(id);
    if (attempt?.open) this.sockets.cancel(attempt.open);
    attempt?.socket?.destroy();
    if (attempt?.cid !== undefined) this.byCid.delete(attempt.cid);
    this.byServer.delete(id);
  }
}

let randomness = Buffer.alloc(0);

/** One call for many, as there may be tens of thousands of probes a second. */
function randomCid(): Buffer {
  if (randomness.length === 0) randomness = randomBytes(512 * CID_LENGTH);
  const cid = randomness.subarray(0, CID_LENGTH);
  randomness = randomness.subarray(CID_LENGTH);
  return cid;
}

function readAnswer({ handshake }: Attempt, datagram: Buffer): Finding | undefined {
  if (handshake) {
    handshake.receive(datagram);
    return findingOfHandshake(handshake.answer);
  }
  const versions = offeredVersions(datagram);
  return versions && { reason: versions.length > 0 ? 'answered' : 'no_version' };
}

function findingOfHandshake(answer: HandshakeAnswer): Finding | undefined {
  switch (answer.kind) {
    case 'accepted':
      return { reason: 'answered' };
    case 'closed':
      return { reason: 'handshake_refused', code: answer.errorCode };
    case 'other versions':
      return { reason: answer.versions.length > 0 ? 'other_version' : 'no_version' };
    case 'silent':
      return undefined;
  }
}
