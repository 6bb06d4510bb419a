// A kind of traffic, and how a balancer is brought to the state that it would have after carrying it.
import assert from 'node:assert/strict';
import { wireAddress } from '../testbed/frames.js';
import { ACK, SYN } from '../testbed/tcp-frames.js';
import type { Driver } from './driver.js';
import { Clients, Samples, serverAddress, shuffled, zipf, type Cids } from './traffic.js';

export const BUSY_FLOWS = 4096;
export const SLOW_FLOWS = 524_288;
const MIX = { packets: 2 ** 21, newShare: 0.02 };
const FRESH_CIDS = 4;

export interface Traffic {
  flows: number;
  /** `fresh` changes each flow's CID with every packet. `new` is all first Initials, and `mix` has 2% of them. */
  pattern?: 'fresh' | 'new' | 'mix' | 'reply' | 'not ours';
  tcp?: boolean;
}

/** A balancer, ready to be timed. */
export interface Contender {
  name: string;
  driver: Driver;
  /** The program's own count of the packets that took the path expected. */
  counted?: () => number;
  /** Runs just before the first round, to restore what has expired while the other contenders were set up. */
  resume?: () => void;
  close(): void;
}

export interface Balancing {
  clients: Clients;
  /** Sends frames outside the timing. */
  send(samples: Samples): Samples;
  /** A new CID for each flow, from the server with this number. */
  issueCids(serverOf: (flow: number) => number): Cids;
  translates?: boolean;
  joins?: boolean;
  byMac?: boolean;
}

export function samplesNeeded({ flows, pattern }: Traffic): number {
  return pattern === 'mix' ? Math.max(flows, MIX.packets) : flows * (pattern === 'fresh' ? FRESH_CIDS : 1);
}

/** Every flow does its handshake and then sends twice. Leaves the driver with the cycle to be timed. */
export function prepare(driver: Driver, { flows, pattern, tcp }: Traffic, balancing: Balancing): void {
  const { clients, send, issueCids, translates, joins, byMac } = balancing;
  const { family } = clients.shape;
  // The last four octets of the destination, which say where a packet went.
  const offset = byMac ? 2 : family === 6 ? 50 : 30;
  const withDestinations = (samples: Samples, wordOf: (flow: number) => number): Samples => {
    const outputs = send(samples);
    for (let flow = 0; flow < flows; flow++) {
      if (outputs.word(flow, offset) !== wordOf(flow)) assert.fail(`flow ${flow} went astray`);
      samples.expect(flow, wordOf(flow));
    }
    return samples;
  };

  const first = send(tcp ? clients.segments(SYN, 0) : clients.initials());
  const serverWord = (flow: number): number => first.word(flow, offset);
  const numbers = new Map(
    Array.from({ length: 64 }, (_, n) => [wireAddress(serverAddress(family, n)).at(-1), n]),
  );
  const issue = (): Cids => issueCids((flow) => numbers.get(serverWord(flow) >>> 24) ?? 1);

  let routine = clients.segments(ACK, 1);
  if (!tcp) {
    const cids = issue();
    if (translates) send(clients.replies(first, cids));
    send(clients.handshakes(cids));
    routine = clients.shortHeaders(cids);
  }
  send(routine);
  withDestinations(routine, serverWord);

  if (pattern === 'new') {
    // Twice what the tables hold.
    for (let lap = 0; lap < 2; lap++) send(routine.picked(new Int32Array(flows).fill(-1), clients.newFlow()));
    driver.load(clients.newFlow(), offset);
  } else if (pattern === 'mix') {
    driver.load(routine.picked(zipf(flows, MIX.packets, MIX.newShare), clients.newFlow()), offset);
  } else if (pattern === 'reply') {
    driver.load(
      withDestinations(joins ? clients.wrappedReplies(first) : clients.replies(first), (flow) =>
        clients.addressWord(flow),
      ).picked(shuffled(flows)),
      offset,
    );
  } else if (pattern === 'fresh') {
    const laps = Array.from(
      { length: FRESH_CIDS },
      () => withDestinations(clients.shortHeaders(issue()), serverWord).memory,
    );
    driver.load(new Samples(FRESH_CIDS * flows, Buffer.concat(laps)), offset);
  } else {
    driver.load(routine.picked(shuffled(flows)), offset);
  }
}
