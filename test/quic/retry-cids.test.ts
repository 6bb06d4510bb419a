import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { decodeCid, retryCid } from '../../src/quic/cid/index.js';
import { RetryCids } from '../../src/quic/retry-cids.js';
import { cidConfig, ietfConfig, LENGTH_PAIRS } from './cid-configs.js';

function checkCids(config, count = 3) {
  const sid = randomBytes(config.sidLength);
  const source = new RetryCids(config, sid);
  const cids = Array.from({ length: count }, () => {
    const target = Buffer.alloc(20);
    return target.subarray(0, source.writeNext(target));
  });
  for (const cid of cids) {
    const decoded = decodeCid([config], cid);
    assert.deepEqual([decoded.sid, cid.length], [sid, retryCid(config, sid).length]);
    if (config.key) assert.ok(decoded.nonce[0] >= 0x80, "the nonce is in the servers' half");
  }
  assert.equal(new Set(cids.map((cid) => cid.toString('hex'))).size, count);
}

describe('RetryCids', () => {
  it('names the server under every cipher and pair of lengths', () => {
    const key = randomBytes(16);
    for (const [sidLength, nonceLength] of LENGTH_PAIRS) {
      checkCids(ietfConfig(sidLength, nonceLength, { id: 5 }));
      checkCids(ietfConfig(sidLength, nonceLength, { id: 2, key }));
      checkCids(cidConfig('nginx-quic-lb', 'four-pass-draft11', sidLength, nonceLength, { id: 1, key }));
      if (nonceLength <= 16) checkCids(cidConfig('draft-07', 'three-pass', sidLength, nonceLength, { key }));
    }
  });

  it('serves the formats without a nonce, and extra octets', () => {
    checkCids(cidConfig('mvfst', 'mvfst-v1', 2, 0, { id: 1 }));
    checkCids(cidConfig('msquic', 'clear', 4, 0));
    checkCids(cidConfig('nginx-quic-lb', 'clear', 14, 0));
    checkCids(ietfConfig(3, 8, { key: randomBytes(16), extraLength: 1 }));
  });

  it('goes on making fresh CIDs', () => checkCids(ietfConfig(2, 8, { key: randomBytes(16) }), 500));
});
