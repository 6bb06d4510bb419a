// A nonce counter that outlives a process and that several can share, without a lock. Each lease
// appends a random record to the file. The kernel orders appends, so the record's position is a
// block number that nobody else has; and the first record serves everyone as the seed.

import { randomBytes } from 'node:crypto';
import { closeSync, fstatSync, fsyncSync, openSync, readSync, writeSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { OperatorError } from '../errors.js';
import type { Lease, NonceCounter } from '../quic/cid/index.js';

const MARK = Buffer.from('quiclb-nonce');
const SEED_LENGTH = 16;
const RECORD_LENGTH = MARK.length + SEED_LENGTH;
const NONCES_PER_LEASE = 1n << 16n;

export class NonceFile implements NonceCounter {
  readonly #path: string;

  constructor(path: string) {
    this.#path = resolve(path);
  }

  lease(): Lease {
    try {
      const lease = withFile(this.#path, 'a+', appendLease);
      // Windows cannot open a folder.
      if (lease.first === 0n && process.platform !== 'win32') withFile(dirname(this.#path), 'r', fsyncSync);
      return lease;
    } catch (error) {
      throw new OperatorError(
        `cannot reserve nonces in ${this.#path}: ${(error as Error).message}`,
        'Give the nonce file a path of its own, in a folder that this user can write.',
      );
    }
  }
}

function appendLease(fd: number): Lease {
  const before = fstatSync(fd);
  if (!before.isFile() || (before.size > 0 && !read(fd, 0, MARK.length).equals(MARK))) {
    throw new Error('it is not a nonce file');
  }
  const record = Buffer.concat([MARK, randomBytes(SEED_LENGTH)]);
  writeSync(fd, record);
  fsyncSync(fd);

  const offset = read(fd, before.size, fstatSync(fd).size - before.size).indexOf(record);
  if (offset < 0) throw new Error('the reservation was not written');
  const first = BigInt(Math.floor((before.size + offset) / RECORD_LENGTH)) * NONCES_PER_LEASE;
  return { seed: read(fd, MARK.length, SEED_LENGTH), first, end: first + NONCES_PER_LEASE };
}

function read(fd: number, position: number, length: number): Buffer {
  const octets = Buffer.alloc(length);
  return octets.subarray(0, readSync(fd, octets, 0, length, position));
}

function withFile<T>(path: string, flags: string, use: (fd: number) => T): T {
  const fd = openSync(path, flags, 0o600);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}
