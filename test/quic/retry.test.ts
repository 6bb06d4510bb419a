import assert from 'node:assert/strict';
import { createCipheriv } from 'node:crypto';
import fc from 'fast-check';
import { parseHeader } from '../../src/quic/header.js';
import { QUIC_VERSIONS } from '../../src/quic/version.js';
import { holds } from '../support/properties.js';
import { encodeRetry, hex, octets, readRetry, vectors } from './retry-inputs.js';

function nodeGcm(key, nonce, aad, body) {
  const cipher = createCipheriv(`aes-${key.length * 8}-gcm`, key, nonce).setAAD(aad);
  return Buffer.concat([cipher.update(body), cipher.final(), cipher.getAuthTag()]);
}

describe('writeRetry', () => {
  it('reproduces the published packets', function () {
    for (const { version, odcid, retry_packet } of vectors(this, 'retry-integrity.json').cases) {
      const fields = {
        odcid: hex(odcid),
        dcid: hex(''),
        scid: hex('f067a5502a4262b5'),
        token: Buffer.from('token'),
      };
      assert.equal(encodeRetry(parseInt(version, 16), fields).toString('hex'), retry_packet);
    }
  });

  it("reproduces nginx's and nginx-quic-lb's packets", function () {
    const captured = ['nginx-retry-tokens.json', 'nginx-quic-lb.json'].flatMap(
      (name) => vectors(this, name).retry,
    );
    for (const { odcid, retry_packet } of captured) {
      const sent = readRetry(hex(retry_packet));
      assert.equal(encodeRetry(sent.version, { ...sent, odcid: hex(odcid) }).toString('hex'), retry_packet);
    }
  });

  it("has the tag that Node's AES-GCM gives", function () {
    const fields = fc.record({
      odcid: octets(0, 20),
      dcid: octets(0, 20),
      scid: octets(0, 20),
      token: octets(1, 200),
    });
    holds(
      this,
      fc.property(fc.constantFrom(...QUIC_VERSIONS), fields, (version, sent) => {
        const packet = encodeRetry(version.number, sent);
        const pseudoPacket = Buffer.concat([
          Buffer.of(sent.odcid.length),
          sent.odcid,
          packet.subarray(0, -16),
        ]);
        assert.deepEqual(
          packet.subarray(-16),
          nodeGcm(version.retryKey, version.retryNonce, pseudoPacket, hex('')),
        );
        assert.equal(parseHeader(packet).type, 'retry');
      }),
    );
  });
});
