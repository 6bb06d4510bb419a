// What the agent's main thread and its packet threads tell each other.

import type { PackedRoutes } from '../names/directory.js';
import type { AutoService } from '../retry/auto.js';
import type { PackedPools } from '../search/data-plane.js';
import type { PackedDirectory } from '../initials/directory.js';
import type { QueuePlan, Refusal } from '../initials/queue.js';

/** What a thread is started with. */
export interface ThreadData {
  /** From 0. */
  readonly index: number;
  readonly agentId: bigint;
  /** Shared: when each thread last showed that it is alive. */
  readonly pulses: BigInt64Array;
}

/** One generation of the balancer. The main thread keeps its maps open until the thread has replied. */
export interface Briefing {
  readonly kind: 'briefing';
  readonly mapIds: ReadonlyMap<string, number>;
  readonly directory: PackedDirectory;
  readonly routes: PackedRoutes;
  readonly pools: PackedPools;
  readonly autoServices: readonly AutoService[];
}

/** All the queues that the thread is to serve from now on. */
export interface Assignment {
  readonly kind: 'assignment';
  readonly queues: readonly QueuePlan[];
  /** A descriptor of each link's tap, by link slot. The thread closes them. */
  readonly taps: ReadonlyMap<number, number>;
}

export type Order = Briefing | Assignment | { readonly kind: 'stop' };

export type Report =
  /** Answers each order but `stop`, in turn. */
  | { readonly kind: 'done'; readonly refusals: readonly Refusal[] }
  | { readonly kind: 'info'; readonly message: string }
  | { readonly kind: 'tap-failed' };
