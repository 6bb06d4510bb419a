// Random choices that a seed repeats.
import { createCipheriv, createHash, type Cipher } from 'node:crypto';

export class Random {
  private readonly stream: Cipher;
  private pool = Buffer.alloc(0);

  constructor(seed: number | string) {
    const key = createHash('sha256').update(String(seed)).digest();
    this.stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  }

  octets(length: number): Buffer {
    if (this.pool.length < length) this.pool = this.stream.update(Buffer.alloc(length + 65_536));
    const taken = this.pool.subarray(0, length);
    this.pool = this.pool.subarray(length);
    return taken;
  }

  /** Both ends included. */
  int(least: number, most: number): number {
    return least + (this.octets(6).readUIntBE(0, 6) % (most - least + 1));
  }

  chance(probability: number): boolean {
    return this.int(0, 999_999) < probability * 1e6;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.int(0, choices.length - 1)];
  }

  shuffled<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.map(() => left.splice(this.int(0, left.length - 1), 1)[0]);
  }
}
