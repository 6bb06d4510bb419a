import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { decodeCid, encodeCid } from '../../src/quic/cid/index.js';
import { cidConfig, hex, ietfConfig, LENGTH_PAIRS } from './cid-configs.js';
import { vectors } from './retry-inputs.js';

function withVectors(file, check) {
  it(`agrees with ${file}`, function () {
    check(vectors(this, file));
  });
}

/** Checks one vector in both directions. */
function checkVector(format, encoding, vector) {
  const [sid, nonce, extra, cid] = [vector.sid, vector.nonce, vector.server_use ?? '', vector.cid].map(hex);
  const config = cidConfig(format, encoding, sid.length, nonce.length, {
    id: vector.conf_id,
    extraLength: extra.length,
    key: vector.key ? hex(vector.key) : undefined,
  });
  assert.deepEqual(decodeCid([config], cid), { config, sid, nonce });
  const from = vector.length_self_encoding === false ? 1 : 0;
  assert.deepEqual(encodeCid(config, sid, nonce, extra).subarray(from), cid.subarray(from));
}

const octets = (label, length) => createHash('sha256').update(label).digest().subarray(0, length);

describe('CID encodings', () => {
  withVectors('ietf-quic-lb.json', ({ unencrypted, encrypted, worked_example }) => {
    assert.equal(unencrypted.length + encrypted.length, 6);
    for (const vector of unencrypted) checkVector('ietf', 'clear', vector);
    for (const vector of [...encrypted, worked_example]) {
      checkVector('ietf', vector.sid_len + vector.nonce_len === 16 ? 'single-pass' : 'four-pass', vector);
    }
  });

  withVectors('nginx-quic-lb.json', ({ stream_cipher }) => {
    assert.equal(stream_cipher.length, 43);
    for (const vector of stream_cipher) {
      const encoding = vector.sid_len + vector.nonce_len === 16 ? 'single-pass' : 'four-pass-draft11';
      checkVector('nginx-quic-lb', encoding, vector);
    }
  });

  withVectors('ietf-quic-lb-draft08.json', ({ plaintext, stream_cipher, block_cipher }) => {
    for (const { cases } of [plaintext, stream_cipher, block_cipher]) assert.equal(cases.length, 25);
    for (const vector of plaintext.cases) checkVector('draft-07', 'clear', { ...vector, nonce: '' });
    for (const vector of stream_cipher.cases) checkVector('draft-07', 'three-pass', vector);
    for (const vector of block_cipher.cases) {
      checkVector('draft-07', 'single-pass', { ...vector, nonce: vector.server_use, server_use: '' });
    }
  });

  it('reproduces the worked example of the current draft, and of draft 13', () => {
    const example = { conf_id: 0, key: 'fdf726a9893ec05c0632d3956680baf0', sid: '31441a', nonce: '9c69c275' };
    checkVector('ietf', 'four-pass', { ...example, cid: '0767947d29be054a' });
    checkVector('nginx-quic-lb', 'four-pass-draft11', { ...example, cid: '07e23cb42bba1ee0' });
  });

  it('round-trips all 120 length pairs, clear and under each cipher', () => {
    assert.equal(LENGTH_PAIRS.length, 120);
    for (const [sidLength, nonceLength] of LENGTH_PAIRS) {
      const key = octets(`key ${sidLength} ${nonceLength}`, 16);
      const configs = [
        ietfConfig(sidLength, nonceLength, { id: 6 }),
        ietfConfig(sidLength, nonceLength, { id: 3, key }),
        cidConfig('nginx-quic-lb', 'four-pass-draft11', sidLength, nonceLength, { id: 2, key }),
      ];
      if (nonceLength <= 16)
        configs.push(cidConfig('draft-07', 'three-pass', sidLength, nonceLength, { key }));
      for (const config of configs) {
        for (const sid of [Buffer.alloc(sidLength), octets('sid', sidLength)]) {
          const nonce = octets('nonce', nonceLength);
          const cid = encodeCid(config, sid, nonce);
          assert.equal(cid[0] & 0x1f, cid.length - 1);
          assert.equal(cid.includes(nonce), !config.key);
          assert.deepEqual(decodeCid([config], cid), { config, sid, nonce });
        }
      }
    }
  });

  it("reads and writes mvfst's three versions", () => {
    const configs = [
      cidConfig('mvfst', 'mvfst-v1', 2, 5, { id: 1 }),
      cidConfig('mvfst', 'clear', 3, 4, { id: 2 }),
      cidConfig('mvfst', 'clear', 4, 3, { id: 3 }),
    ];
    // 01 101010 11110011 01 111111: version 1, then abcd, then six other bits.
    const sids = { '6af37f0102030405': 'abcd', bf01020304050607: '010203', c001020304050607: '01020304' };
    for (const [cid, sid] of Object.entries(sids)) {
      const decoded = decodeCid(configs, hex(cid));
      assert.deepEqual(decoded.sid, hex(sid));
      assert.deepEqual(decodeCid(configs, encodeCid(decoded.config, decoded.sid, decoded.nonce)), decoded);
    }
    assert.deepEqual(decodeCid(configs, hex('3f01020304050607')), { unroutable: 'unknown-config' });
  });

  it("ignores msquic's first octet", () => {
    const config = cidConfig('msquic', 'clear', 4, 0);
    for (let first = 0; first < 256; first++) {
      assert.deepEqual(decodeCid([config], Buffer.of(first, 192, 0, 2, 7, 9, 9)).sid, hex('c0000207'));
    }
  });

  it("leaves Envoy's worker octet out of the length bits and the cipher", () => {
    const config = ietfConfig(3, 4, { key: hex('fdf726a9893ec05c0632d3956680baf0'), extraLength: 1 });
    const cid = encodeCid(config, hex('31441a'), hex('9c69c275'), hex('05'));
    assert.equal(cid.toString('hex'), '0767947d29be054a05');
    assert.deepEqual(decodeCid([config], cid).sid, hex('31441a'));
  });

  it('says why a CID is unroutable', () => {
    const reasons = {
      '': 'too-short',
      '2600010203ff': 'too-short',
      '0600010203ffff': 'unknown-config',
      e600010203ffff: 'reserved-config',
    };
    for (const [cid, unroutable] of Object.entries(reasons)) {
      assert.deepEqual(decodeCid([ietfConfig(2, 4, { id: 1 })], hex(cid)), { unroutable });
    }
  });

  it('refuses fields of the wrong length or type', () => {
    const config = ietfConfig(2, 4);
    assert.throws(() => encodeCid(config, hex('01'), hex('01020304')), /server ID has 1 octets.*takes 2/);
    assert.throws(() => encodeCid(config, hex('0102'), hex('0102')), /nonce has 2 octets.*takes 4/);
    assert.throws(() => encodeCid(config, '01', hex('01020304')), /must be a Buffer/);
    assert.throws(() => encodeCid({ ...config, encoding: 'four-pass' }, hex('0102'), hex('01020304')), /key/);
  });
});
