import assert from 'node:assert/strict';
import { createCipheriv, createHash, createHmac } from 'node:crypto';
import fc from 'fast-check';
import { AesGcm, encryptBlock, HmacSha256, sha1 } from '../../src/kernel/openssl.js';
import { octets } from '../quic/retry-inputs.js';
import { holds } from '../support/properties.js';

const orEmpty = (maxLength) => fc.oneof(octets(0), octets(1, maxLength));
/** The same key often comes twice in a row, and so do two keys that differ only in length. */
const keysOf = (...lengths) =>
  fc.constantFrom(...lengths).chain((length) => fc.oneof(fc.constant(Buffer.alloc(length)), octets(length)));

describe("OpenSSL's contexts, used again and again", () => {
  const gcm = new AesGcm();
  const hmac = new HmacSha256();

  it('seal as node:crypto does, and open that unless one bit differs', function () {
    const inputs = fc.record({
      key: keysOf(16, 32),
      nonce: octets(12),
      aad: orEmpty(200),
      margin: orEmpty(20),
      body: orEmpty(1500),
      damage: fc.option(fc.nat(), { freq: 2 }),
    });
    holds(
      this,
      fc.property(inputs, ({ key, nonce, aad, margin, body, damage }) => {
        const cipher = createCipheriv(`aes-${key.length * 8}-gcm`, key, nonce).setAAD(aad);
        const sealed = Buffer.concat([cipher.update(body), cipher.final(), cipher.getAuthTag()]);
        const message = {
          key,
          nonce,
          aad: Buffer.concat([aad, margin]),
          aadLength: aad.length,
          octets: Buffer.concat([margin, body, Buffer.alloc(16), margin]),
          bodyStart: margin.length,
          bodyEnd: margin.length + body.length,
        };
        gcm.seal(message);
        assert.deepEqual(message.octets, Buffer.concat([margin, sealed, margin]));

        if (damage !== null)
          message.octets[margin.length + ((damage >> 3) % sealed.length)] ^= 1 << (damage & 7);
        assert.equal(gcm.open(message), damage === null);
        if (damage === null)
          assert.deepEqual(message.octets.subarray(message.bodyStart, message.bodyEnd), body);
      }),
    );
  });

  it('give the same AES block, HMAC and SHA-1 as node:crypto', function () {
    holds(
      this,
      fc.property(keysOf(16), octets(16), keysOf(20, 32, 100), orEmpty(200), (key, block, secret, text) => {
        const [encrypted, digest] = [Buffer.from(block), Buffer.alloc(20)];
        encryptBlock(key, encrypted);
        assert.deepEqual(encrypted, createCipheriv('aes-128-ecb', key, null).update(block));
        assert.deepEqual(hmac.sign(secret, text), createHmac('sha256', secret).update(text).digest());
        sha1(Buffer.concat([text, block]), text.length, digest);
        assert.deepEqual(digest, createHash('sha1').update(text).digest());
      }),
    );
  });

  it('notice a key that was changed in its buffer', () => {
    const key = Buffer.alloc(32);
    for (let i = 0; i < key.length; i++) {
      key[i] = 1;
      assert.deepEqual(hmac.sign(key, key), createHmac('sha256', key).update(key).digest());
    }
  });

  it('refuse lengths with which OpenSSL would overrun a buffer', () => {
    const [empty, short, block] = [0, 12, 16].map((length) => Buffer.alloc(length));
    const good = {
      key: block,
      nonce: short,
      aad: short,
      aadLength: 12,
      octets: block,
      bodyStart: 0,
      bodyEnd: 0,
    };
    gcm.seal(good);
    const faults = [{ key: short }, { nonce: empty }, { aadLength: 13 }, { bodyStart: -1 }, { bodyEnd: 1 }];
    for (const fault of faults) {
      assert.throws(() => gcm.seal({ ...good, ...fault }), RangeError);
      assert.throws(() => gcm.open({ ...good, ...fault }), RangeError);
    }
    assert.throws(() => encryptBlock(short, block), RangeError);
    assert.throws(() => encryptBlock(block, short), RangeError);
    assert.throws(() => hmac.sign(empty, block), RangeError);
    assert.throws(() => sha1(short, 12, block), RangeError);
    assert.throws(() => sha1(short, 13, Buffer.alloc(20)), RangeError);
  });
});
