import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { inspect } from 'node:util';
import { CidGenerator, decodeCid, NoncesExhaustedError, retryCid } from '../../src/quic/cid/index.js';
import { cidConfig, hex, ietfConfig, LENGTH_PAIRS } from './cid-configs.js';

const SID = hex('0102');
const counterAt = (first, end = 1n << 160n) => ({ lease: () => ({ seed: Buffer.alloc(16, 7), first, end }) });
const nonceOf = (config, cid) => decodeCid([config], cid).nonce;

describe('CidGenerator', () => {
  it('issues distinct, routable CIDs for all 120 length pairs', () => {
    for (const [sidLength, nonceLength] of LENGTH_PAIRS) {
      for (const key of [undefined, randomBytes(16)]) {
        const config = ietfConfig(sidLength, nonceLength, { key });
        const sid = randomBytes(sidLength);
        const generator = new CidGenerator(config, sid);
        const cid = generator.next();
        assert.deepEqual([cid.length, generator.length], Array(2).fill(1 + sidLength + nonceLength));
        assert.deepEqual(decodeCid([config], cid).sid, sid);
        assert.notDeepEqual(generator.next(), cid);
      }
    }
  });

  it('counts on from one generator to the next under one key, whatever the config id and SID', () => {
    const key = randomBytes(16);
    const [a, b] = [0, 1].map((id) => {
      const config = ietfConfig(2, 4, { id, key: Buffer.from(key) });
      return nonceOf(config, new CidGenerator(config, Buffer.of(0, id)).next()).readUInt32BE();
    });
    assert.equal(b, (a + 1) % 2 ** 31);
  });

  it('uses every nonce once, and then throws', () => {
    // A SID of 18 octets leaves room for one octet of nonce.
    const config = cidConfig('nginx-quic-lb', 'clear', 18, 0);
    const generator = new CidGenerator(config, randomBytes(18));
    const cids = new Set(Array.from({ length: 256 }, () => generator.next().toString('hex')));
    assert.equal(cids.size, 256);
    for (let i = 0; i < 2; i++) assert.throws(() => generator.next(), NoncesExhaustedError);
    assert.equal(new CidGenerator(config, randomBytes(18)).next().length, 20);
  });

  it('throws at the end of the server half of an encrypted nonce space', () => {
    const config = ietfConfig(2, 4, { key: randomBytes(16) });
    const generator = new CidGenerator(config, SID, counterAt(2n ** 31n - 1n));
    generator.next();
    assert.throws(() => generator.next(), /fresh key/);
  });

  it('shows no count in clear nonces: each bit changes in about half of the steps', () => {
    const config = ietfConfig(2, 4);
    const generator = new CidGenerator(config, SID, counterAt(0n));
    const nonces = Array.from({ length: 2001 }, () => nonceOf(config, generator.next()).readUInt32BE());
    for (let bit = 0; bit < 32; bit++) {
      const changes = nonces.slice(1).filter((nonce, i) => ((nonce ^ nonces[i]) >>> bit) & 1).length;
      assert.ok(changes > 900 && changes < 1100, `bit ${bit} changed ${changes} times`);
    }
  });

  it('adds a nonce to formats that route without one', () => {
    const configs = [
      cidConfig('draft-07', 'clear', 2, 0),
      cidConfig('mvfst', 'mvfst-v1', 2, 0, { id: 1 }),
      ietfConfig(2, 8),
    ];
    for (const config of configs) {
      const cid = new CidGenerator(config, SID).next();
      assert.deepEqual([cid.length, retryCid(config, SID).length], [11, 11]);
      assert.deepEqual(decodeCid([config], cid).sid, SID);
    }
  });

  it("keeps the balancer's nonces apart from the server's", () => {
    for (let i = 0; i < 64; i++) {
      const config = ietfConfig(2, 4, { key: randomBytes(16) });
      assert.ok(nonceOf(config, new CidGenerator(config, SID).next())[0] < 0x80);
      assert.ok(nonceOf(config, retryCid(config, SID))[0] >= 0x80);
    }
  });

  it('shows no key when it is logged', () => {
    const generator = new CidGenerator(ietfConfig(2, 4, { key: randomBytes(16) }), SID);
    assert.equal(inspect(generator), 'CidGenerator { length: 7 }');
  });
});
