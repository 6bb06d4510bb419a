// What leaves the XDP program's hands is counted twice: where it is handed over, and where it is taken.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../balancer.js';
import { layouts } from '../layouts.js';
import { summed } from './counters.js';

export interface HandoffStatus {
  /** `socket` is the agent's AF_XDP socket, for its Retries. */
  readonly to: 'relay' | 'agent' | 'socket';
  readonly handed: number;
  readonly taken: number;
  /** Handed over, and still not taken a moment later. */
  readonly lost: number;
}

/** How long a packet may be on its way before it counts as lost. The agent publishes its counts five times as often. */
const IN_FLIGHT_MS = 100;

function readCounts(balancer: Balancer): Omit<HandoffStatus, 'lost'>[] {
  const [kernel, agent] = [
    summed(balancer, 'kernel_handoffs', 0),
    balancer.map('agent_handoffs').lookup(0) as Buffer,
  ];
  const inKernel = (field: string): number => kernel(layouts().struct('kernel_handoffs').offsetOf(field));
  const inAgent = (field: string): number =>
    Number(agent.readBigUInt64LE(layouts().struct('agent_handoffs').offsetOf(field)));
  return [
    { to: 'relay', handed: inKernel('to_relay'), taken: inKernel('relayed') },
    { to: 'agent', handed: inKernel('to_agent'), taken: inAgent('received') },
    { to: 'socket', handed: inAgent('to_socket'), taken: inAgent('sent') },
  ];
}

export async function handoffsOf(balancer: Balancer): Promise<HandoffStatus[]> {
  const first = readCounts(balancer);
  if (first.some(({ handed, taken }) => handed > taken)) await sleep(IN_FLIGHT_MS);
  return readCounts(balancer).map((later, index) => ({
    ...later,
    lost: Math.max(0, first[index].handed - later.taken),
  }));
}
