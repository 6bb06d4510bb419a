import assert from 'node:assert/strict';
import { buildCuckooTable } from '../../src/compile/cuckoo.js';

describe('a cuckoo table', () => {
  it('holds keys that differ in any one octet alone, as consecutive addresses do', () => {
    for (let octet = 0; octet < 24; octet++) {
      for (const count of [3, 16, 256]) {
        const keyed = Array.from({ length: count }, (_, value) => {
          const octets = Buffer.alloc(24, 0xc0).fill(value, octet, octet + 1);
          return { key: [0, 8, 16].map((at) => octets.readBigUInt64LE(at)), value: { value } };
        });
        assert.equal(buildCuckooTable('listener', keyed).entries.size, count);
      }
    }
  });
});
