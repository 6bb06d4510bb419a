// What a migration needs of the tables that it copies, whichever state version they have.

import type { Balancer } from '../balancer.js';
import type { FlowOwners } from '../flow-owners.js';
import type { ImportKind } from './importer.js';

export interface OldTable {
  readonly count: number;
  /** Changes when the entry needs copying again. 0 if there is nothing to copy. */
  digestOf(id: number): number;
  /** The entry in today's layout, valid until the next call. Undefined if it is of no more use. */
  convert(id: number): readonly [kind: ImportKind, entry: Buffer] | undefined;
  /** The protocol of a proven flow that may well be a live connection. */
  inUseBy?(id: number): 'quic' | 'tcp' | undefined;
}

export interface MigrationContext {
  readonly previous: Balancer;
  readonly next: Balancer;
  /** Those of `previous`. */
  readonly owners: FlowOwners;
  /** A QUIC flow that has been idle for fewer ticks may well be a live connection. */
  readonly recentTicks: number;
  /** An entry last used before this tick is copied again once it is used, or its copy could lapse. */
  readonly staleBefore: number;
}

/** Calls `visit` for each table, in the order in which they must be copied. */
export type OldTables = (context: MigrationContext, visit: (name: string, table: OldTable) => void) => void;

/** Adds a word to a digest of 32 bits. */
export function fold(digest: number, word: number): number {
  return Math.imul(digest ^ word, 0x9e3779b1) ^ (digest >>> 15);
}
