// Asks joined servers from this host, by an ordinary socket. So it works with no agent, and does not need the data plane.

import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { PolledSocket, type Refusal as IcmpRefusal } from '../../kernel/sockets/udp.js';
import { nonceOf, type Question, type Report, type Subject } from '../../tunnel/messages.js';
import type { Balancer } from '../balancer.js';
import { hasNextHop, sourceAddressOf } from '../server-record.js';
import type { Silence } from './silence.js';

/** A report's question, and where it goes. */
export interface Addressee extends Subject {
  readonly tunnelPort: number;
}

const SILENCES: Record<IcmpRefusal, Silence> = {
  'port unreachable': 'not_joined',
  prohibited: 'firewall',
  unreachable: 'unreachable',
};

// A question for a host that is off waits on its neighbour entry, charged to the socket.
const SOCKET_BUFFER = 64 << 20;
const SERVERS_AT_ONCE = 64;
const TRIES = 4;
const PATIENCE_MS = 400;
/** Most answers come sooner than a timer can fire. */
const EAGER_MS = 2;

/** Undefined while the server has no next hop. */
export function addresseeOf(
  balancer: Balancer,
  { service }: SlottedService,
  { server, slot }: SlottedServer,
): Addressee | undefined {
  const record = balancer.serverRecord(slot);
  if (!hasNextHop(record)) return undefined;
  const { keys = [], port } = service.tunnel;
  return { keys, listener: service.listen[0], server, sender: sourceAddressOf(record), tunnelPort: port };
}

/** Gives the results in the order of `items`. */
export async function askEach<T, R>(
  items: readonly T[],
  ask: (item: T, questioner: Questioner) => Promise<R>,
): Promise<R[]> {
  if (items.length === 0) return [];
  const [questioner, results, queue] = [new Questioner(), [] as R[], items.entries()];
  const work = async (): Promise<void> => {
    for (const [index, item] of queue) results[index] = await ask(item, questioner);
  };
  try {
    await Promise.all(Array.from({ length: SERVERS_AT_ONCE }, work));
    return results;
  } finally {
    questioner.close();
  }
}

export class Questioner {
  private readonly socket = PolledSocket.open(SOCKET_BUFFER);
  private readonly waiting = new Map<bigint | undefined, [Question, (answer: Report | Silence) => void]>();

  constructor() {
    this.socket.doWithoutChecksums();
  }

  /** `onAnswer` is called at most once, from here or from `collect`, and not after `forget`. */
  send(
    { server, tunnelPort }: Addressee,
    question: Question,
    onAnswer: (answer: Report | Silence) => void,
  ): void {
    const destination = this.socket.destination(server.address, tunnelPort);
    const result = destination ? this.socket.send(question.datagram, destination) : 'unreachable';
    if (result === 'sent') this.waiting.set(question.nonce, [question, onAnswer]);
    else if (result !== 'busy') onAnswer(SILENCES[result]);
  }

  forget(question: Question): void {
    this.waiting.delete(question.nonce);
  }

  collect(): void {
    const settle = (datagram: Buffer, read: (question: Question) => Report | Silence | undefined): void => {
      const [question, onAnswer] = this.waiting.get(nonceOf(datagram)) ?? [];
      const answer = question && read(question);
      if (!question || !answer) return;
      this.forget(question);
      onAnswer?.(answer);
    };
    // Strangers can send to the socket too, so each turn is bounded.
    const most = 2 * this.waiting.size + 64;
    for (let count = 0; count < most; count++) {
      const datagram = this.socket.receive();
      if (!datagram) break;
      settle(datagram, (question) => question.read(datagram));
    }
    for (let count = 0; count < most; count++) {
      const error = this.socket.receiveError();
      if (!error) break;
      settle(error.quoted, () => error.refusal && SILENCES[error.refusal]);
    }
  }

  async ask(addressee: Addressee, question: Question): Promise<Report | Silence> {
    let answer: Report | Silence | undefined;
    for (let tries = 0; tries < TRIES && !answer; tries++) {
      this.send(addressee, question, (each) => (answer = each));
      for (
        const sentAt = performance.now();
        !answer && performance.now() < sentAt + PATIENCE_MS;
        this.collect()
      )
        await (performance.now() < sentAt + EAGER_MS ? nextTurn() : sleep(EAGER_MS));
    }
    this.forget(question);
    return answer ?? 'no_answer';
  }

  close(): void {
    this.socket.close();
  }
}
