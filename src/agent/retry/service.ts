// The agent's Retry service: keeps a socket on every receive queue of every link.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer, BalancerLink } from '../../balancer/balancer.js';
import { enumerator } from '../../balancer/objects.js';
import { OperatorError } from '../../errors.js';
import { receiveQueues } from '../../kernel/ethtool.js';
import { hasCode, u32 } from '../../kernel/libc.js';
import { listLinks } from '../../kernel/links.js';
import { CHUNK_SIZE, XdpSocket } from '../../kernel/xsk.js';
import type { Injector } from '../injector.js';
import { log } from '../log.js';
import type { AgentPart } from '../part.js';
import { AutoMode } from './auto.js';
import { Dispatcher } from './dispatcher.js';
import { Pump } from './pump.js';

const TICK_MS = 250;
/** How often to look for queues that have been added, or that could not be had. */
const SURVEY_MS = 1000;
/** How long an earlier agent gets to let go of the queues. */
const TAKEOVER_MS = 2000;
const TAKEOVER_STEP_MS = 25;

const LINK_MEMORY = 32 << 20;
const MIN_CHUNKS = 256;
const MAX_CHUNKS = 2048;

interface Queue {
  readonly linkSlot: number;
  readonly ifindex: number;
  readonly socket: XdpSocket;
  readonly pump: Pump;
}

export class RetryService implements AgentPart {
  private balancer?: Balancer;
  private dispatcher?: Dispatcher;
  private timer?: NodeJS.Timeout;
  private surveyAt = 0;
  private readonly auto = new AutoMode();
  /** By their key in `agent_sockets`. */
  private readonly queues = new Map<number, Queue>();
  /** Why each of the other queues has no socket. */
  private refusals = new Map<number, unknown>();
  private refusalsLogged = false;

  constructor(private readonly injector: Injector) {}

  async reconfigure(balancer: Balancer): Promise<void> {
    if (!balancer.config.services.some(({ retry }) => retry)) return this.stop();
    const starting = !this.balancer;
    this.balancer = balancer;
    this.dispatcher?.reconfigure(balancer);
    const dispatcher = (this.dispatcher ??= new Dispatcher(balancer, this.injector));

    const deadline = performance.now() + (starting ? TAKEOVER_MS : 0);
    this.survey(balancer, dispatcher);
    while (this.awaitsTakeover && performance.now() < deadline) {
      await sleep(TAKEOVER_STEP_MS);
      this.survey(balancer, dispatcher);
    }
    this.timer ??= setInterval(() => this.tick(), TICK_MS);
    this.disownRefused(balancer);
  }

  stop(): void {
    clearInterval(this.timer);
    for (const key of this.queues.keys()) this.close(key);
    this.balancer = this.dispatcher = this.timer = undefined;
  }

  private get awaitsTakeover(): boolean {
    return [...this.refusals.values()].some((error) => hasCode(error, 'EBUSY'));
  }

  private tick(): void {
    const { balancer, dispatcher } = this;
    if (!balancer || !dispatcher) return;
    try {
      this.auto.update(balancer);
      if (performance.now() < this.surveyAt) return;
      this.survey(balancer, dispatcher);
      this.disownRefused(balancer);
    } catch (error) {
      log.failure('look after the Retry service', error);
    }
  }

  /** Opens the sockets that are missing, and closes those of links that have gone. */
  private survey(balancer: Balancer, dispatcher: Dispatcher): void {
    this.surveyAt = performance.now() + SURVEY_MS;
    this.refusals = new Map();
    const maxQueues = enumerator('limit', 'MAX_QUEUES');
    // An interface can be renamed while attached.
    const names = new Map(listLinks().map(({ index, name }) => [index, name]));
    // A Retry is of no use where the Initial that follows it could not be admitted.
    const links = balancer.links.filter(
      ({ slot, ifindex }) => names.has(ifindex) && this.injector.serves(slot),
    );

    for (const [key, { linkSlot, ifindex }] of this.queues) {
      if (!links.some((link) => link.slot === linkSlot && link.ifindex === ifindex)) this.close(key);
    }
    for (const link of links) {
      const count = Math.min(receiveQueues(names.get(link.ifindex) ?? link.name), maxQueues);
      for (let index = 0; index < count; index++) {
        const key = link.slot * maxQueues + index;
        try {
          if (!this.queues.has(key)) this.open(balancer, key, openQueue(dispatcher, link, index, count));
        } catch (error) {
          this.refusals.set(key, error);
        }
      }
    }
  }

  private open(balancer: Balancer, key: number, queue: Queue): void {
    this.queues.set(key, queue);
    balancer.map('agent_sockets').update(key, u32(queue.socket.fd));
  }

  private close(key: number): void {
    const queue = this.queues.get(key);
    if (!queue) return;
    queue.pump.stop();
    queue.socket.close();
    this.queues.delete(key);
  }

  /** The socket of an earlier agent that hangs would swallow Initials, now that this one's heart beats. */
  private disownRefused(balancer: Balancer): void {
    for (const key of this.refusals.keys()) balancer.map('agent_sockets').delete(key);

    const [error] = this.refusals.values();
    if (error && !this.refusalsLogged) log.failure('serve Retry on every receive queue', withRemedy(error));
    if (!error && this.refusalsLogged) log.info('Retry is served on every receive queue');
    this.refusalsLogged = error !== undefined;
  }
}

function openQueue(
  dispatcher: Dispatcher,
  { slot, ifindex }: BalancerLink,
  index: number,
  count: number,
): Queue {
  const share = 2 ** Math.floor(Math.log2(LINK_MEMORY / CHUNK_SIZE / count));
  const socket = new XdpSocket(ifindex, index, Math.min(MAX_CHUNKS, Math.max(MIN_CHUNKS, share)));
  return {
    linkSlot: slot,
    ifindex,
    socket,
    pump: new Pump(socket, () => dispatcher.serveBatch(socket, slot)),
  };
}

function withRemedy(error: unknown): unknown {
  const remedies = {
    EBUSY: 'End the program that has an AF_XDP socket there, which may be an earlier agent that hangs.',
    EAFNOSUPPORT: 'Use a kernel with CONFIG_XDP_SOCKETS, and allow this process the AF_XDP address family.',
    ENOBUFS: 'Give this process CAP_IPC_LOCK, or raise its limit of locked memory.',
    EPERM: 'Give this process CAP_NET_RAW.',
  };
  for (const [code, remedy] of Object.entries(remedies)) {
    if (hasCode(error, code))
      return new OperatorError(error.message, `${remedy} Until then, "without_agent" applies.`);
  }
  return error;
}
