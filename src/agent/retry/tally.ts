import type { Balancer } from '../../balancer/balancer.js';
import { enumerator, layouts } from '../../balancer/objects.js';
import { OUTCOMES, type Outcome } from './outcomes.js';

/** Counts in the kernel's memory, where `status` finds them and where they outlive the agent. */
export class Tally {
  private readonly words: Uint32Array;
  private readonly wordsPerService: number;
  /** The low word of each count, within a service's state. */
  private readonly places: ReadonlyMap<Outcome, number>;

  constructor(balancer: Balancer) {
    const states = balancer.map('service_states').mmap();
    const state = layouts().struct('service_state');
    const place = (outcome: Outcome): number =>
      state.offsetOf(`agent_counts[${enumerator('agent_count', `AGENT_${outcome.toUpperCase()}`)}]`) / 4;
    this.words = new Uint32Array(states.buffer, states.byteOffset, states.length / 4);
    this.wordsPerService = state.size / 4;
    this.places = new Map(OUTCOMES.map((outcome) => [outcome, place(outcome)]));
  }

  /** In two halves, because a BigInt would be allocated for every packet. */
  add(serviceSlot: number, outcome: Outcome, count = 1): void {
    const low = serviceSlot * this.wordsPerService + (this.places.get(outcome) as number);
    const sum = this.words[low] + count;
    this.words[low] = sum;
    if (sum > 0xffffffff) this.words[low + 1] += Math.floor(sum / 2 ** 32);
  }
}
