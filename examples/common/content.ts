import { createHash } from 'node:crypto';

/** Something to transfer. `at` gives the octets from an offset on: perhaps not all that remain. */
export interface Content {
  readonly size: number;
  at(offset: number): Buffer;
}

// A prime period, so that a misplaced piece does not match by alignment.
const PATTERN = createHash('shake256', { outputLength: 65521 }).update('quiclb-xdp').digest();

/** Octets that the client can check without having a copy. */
export function pattern(size: number): Content {
  return { size, at: (offset) => PATTERN.subarray(offset % PATTERN.length).subarray(0, size - offset) };
}

export function literal(octets: Buffer): Content {
  return { size: octets.length, at: (offset) => octets.subarray(offset) };
}
