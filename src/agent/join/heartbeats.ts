// Sends each joined server a heartbeat. From those a server knows which balancers live, and the answers tell us which
// servers can be asked about a connection, and which have drained themselves. Like health verdicts, that takes no lock.

import type { Balancer } from '../../balancer/balancer.js';
import { refreshPools } from '../../balancer/install/pools.js';
import { forgetStaleHealth } from '../../balancer/install/stale-health.js';
import { addresseeOf, Questioner } from '../../balancer/join/questioner.js';
import { explainSilence, recordedSilence, recordSilence, type Silence } from '../../balancer/join/silence.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { Question, type Report } from '../../tunnel/messages.js';
import { log } from '../log.js';
import type { AgentPart } from '../part.js';
import { PeriodicTask } from '../periodic-task.js';

/** A server gives up on a balancer after 1,000 ms (bpf/join/balancers.h). */
const INTERVAL_MS = 400;
const TURN_MS = 20;
/** Counted in heartbeats and not in time, so that an agent which is held up blames no server. One refusal is enough. */
const MISSES_FOR_SILENCE = 3;
/** A host sends only one ICMP error a second, so its last one explains the silence for this long. */
const REFUSAL_LASTS_MS = 10_000;
const MOST_IN_TURN = 512;
const MOST_LINES_IN_TURN = 3;

interface Peer {
  slotted: SlottedService;
  server: SlottedServer;
  dueAt: number;
  /** It has sent a report to this agent. */
  isHeard?: boolean;
  /** Those that have had no report, oldest first. */
  unanswered: (Question | undefined)[];
  /** The latest since its last report. */
  refusal?: { why: Silence; at: number };
}

export class Heartbeats implements AgentPart {
  private balancer?: Balancer;
  private questioner?: Questioner;
  /** By server id, in the order in which they are due. */
  private peers = new Map<number, Peer>();
  private readonly changed = new Set<SlottedService>();
  private lines = 0;
  private readonly task = new PeriodicTask({ action: 'send heartbeats', pauseAfterFailureMs: 1000 }, () =>
    this.turn(),
  );

  reconfigure(balancer: Balancer): void | Promise<void> {
    const before = this.peers;
    this.balancer = balancer;
    this.peers = new Map();
    this.changed.clear();
    const peers = balancer.services
      .filter(({ service }) => service.forward === 'join')
      .flatMap((slotted) =>
        slotted.servers.map((server): Peer => {
          const known = before.get(server.id) ?? { dueAt: 0, unanswered: [] };
          before.delete(server.id);
          return Object.assign(known, { slotted, server });
        }),
      );
    for (const peer of peers.sort((a, b) => a.dueAt - b.dueAt)) this.peers.set(peer.server.id, peer);
    for (const peer of before.values()) this.forget(peer, 0);
    // A report may have come after the reload had cleared the state of a server that no longer joins.
    if (before.size > 0) forgetStaleHealth(balancer);
    if (peers.length === 0) return this.stop();
    this.questioner ??= new Questioner();
    this.task.start(TURN_MS);
    this.turn();
  }

  /** A server that has drained itself says so in its first report. */
  get isInformed(): boolean {
    const isAwaited = ({ isHeard, refusal, unanswered }: Peer): boolean =>
      !isHeard && !refusal && unanswered.length < 2;
    return this.changed.size === 0 && ![...this.peers.values()].some(isAwaited);
  }

  async stop(): Promise<void> {
    await this.task.stop();
    this.questioner?.close();
    this.balancer = this.questioner = undefined;
  }

  private turn(): void {
    const { balancer, questioner } = this;
    // After a reload, the slots may be other servers'.
    if (!balancer?.bank.isLive || !questioner) return;
    this.lines = 0;
    questioner.collect();
    // The tables come first, as the next heartbeat says that the drain is in effect.
    if (this.changed.size > 0)
      refreshPools(
        balancer,
        (slotted) => this.changed.has(slotted),
        () => balancer.bank.isLive,
      );
    this.changed.clear();

    const now = performance.now();
    let sent = 0;
    for (const [id, peer] of this.peers) {
      if (peer.dueAt > now || sent++ === MOST_IN_TURN) break;
      peer.dueAt = now + INTERVAL_MS;
      this.peers.delete(id);
      this.peers.set(id, peer);
      this.send(balancer, questioner, peer);
    }
  }

  private send(balancer: Balancer, questioner: Questioner, peer: Peer): void {
    const state = balancer.serverState(peer.server.slot);
    const { refusal } = peer;
    const why = refusal && performance.now() < refusal.at + REFUSAL_LASTS_MS ? refusal.why : 'no_answer';
    const patience = why === 'no_answer' ? MISSES_FOR_SILENCE : 1;
    if (peer.unanswered.length >= patience && recordedSilence(balancer, peer.server) !== why) {
      recordSilence(balancer, peer.server, why);
      const { cause, remedy } = explainSilence(why, peer.slotted.service);
      this.say(peer, 'warning', `${cause}. ${remedy}`);
    }
    this.forget(peer, MISSES_FOR_SILENCE - 1);

    const addressee = addresseeOf(balancer, peer.slotted, peer.server);
    const question = addressee && Question.heartbeat(addressee, state.get('drains_itself') !== 0);
    peer.unanswered.push(question);
    const refuse = (why: Silence): void => void (peer.refusal = { why, at: performance.now() });
    if (!addressee || !question) return refuse('unreachable');
    questioner.send(addressee, question, (answer) => {
      if (typeof answer === 'string') refuse(answer);
      else this.hear(peer, answer);
    });
  }

  private hear(peer: Peer, { isDrained }: Report): void {
    const state = this.balancer?.serverState(peer.server.slot);
    // An older report that came later would undo this one.
    this.forget(peer, 0);
    peer.refusal = undefined;
    peer.isHeard = true;
    if (state?.get('silence')) {
      state.set('silence', 0);
      this.say(peer, 'info', 'answers on the tunnel again');
    }
    if (!state || Boolean(state.get('drains_itself')) === isDrained) return;
    state.set('drains_itself', isDrained);
    this.changed.add(peer.slotted);
    this.say(peer, 'info', isDrained ? 'has drained itself' : 'has undrained itself');
  }

  private forget({ unanswered }: Peer, kept: number): void {
    for (const question of unanswered.splice(0, Math.max(0, unanswered.length - kept)))
      if (question) this.questioner?.forget(question);
  }

  private say({ slotted, server }: Peer, level: 'info' | 'warning', news: string): void {
    if (this.lines++ < MOST_LINES_IN_TURN)
      log[level](`server ${server.server.name} of ${slotted.service.name} ${news}`);
  }
}
