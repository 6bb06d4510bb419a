// One generation of the balancer, as a packet thread's searches see it.

import type { Balancer } from '../../balancer/balancer.js';
import { enumerator } from '../../balancer/layouts.js';
import { Records } from '../../balancer/state-tables.js';
import { searchBudget } from '../../config/model.js';
import type { Taps } from '../initials/taps.js';
import type { KernelState } from '../threads/kernel-state.js';
import { packTable, unpackTable, type PackedTable } from '../threads/packed-table.js';
import type { DataPlane, Request, Step } from './searcher.js';

/** The slots of each searched service's servers. */
export type PackedPools = PackedTable<readonly number[]>;

/** On the main thread. */
export function packPools({ services }: Balancer): PackedPools {
  const searched = services.filter(({ service }) => searchBudget(service) > 0);
  return packTable(new Map(searched.map(({ slot, servers }) => [slot, servers.map((each) => each.slot)])));
}

export class KernelDataPlane implements DataPlane {
  private readonly poolOf: (serviceSlot: number) => readonly number[] | undefined;
  private readonly records: Records;
  private readonly running = enumerator('search_state', 'SEARCH_RUNNING');
  private readonly found = enumerator('search_state', 'SEARCH_FOUND');
  private readonly steps: Record<Step, number> = {
    offer: enumerator('search_step', 'SEARCH_STEP_OFFER'),
    deliver: enumerator('search_step', 'SEARCH_STEP_DELIVER'),
    refuse: enumerator('search_step', 'SEARCH_STEP_REFUSE'),
  };

  constructor(
    pools: PackedPools,
    kernel: KernelState,
    private readonly taps: Taps,
  ) {
    this.poolOf = unpackTable(pools, (slots) => slots);
    this.records = new Records(kernel.map('searches').mmap());
  }

  serversOf(serviceSlot: number): readonly number[] {
    return this.poolOf(serviceSlot) ?? [];
  }

  stateOf({ id, key }: Request): 'running' | 'found' | 'ended' {
    const { records } = this;
    // Another search may have taken the record, or a reload may have turned the search off.
    if (id >= records.count || (records.shortKey(id) ^ records.subject(id)) >>> 0 !== key) return 'ended';
    const state = records.state(id);
    return state === this.running ? 'running' : state === this.found ? 'found' : 'ended';
  }

  send({ linkSlot }: Request, frame: Buffer, step: Step, serverSlot: number): void {
    this.taps.write(linkSlot, frame, 0, serverSlot, this.steps[step]);
  }
}
