import assert from 'node:assert/strict';
import fc from 'fast-check';
import { closeFrame, cryptoFrame, readFrames } from '../../src/quic/initial/frames.js';
import { initialKeys } from '../../src/protection/keys.js';
import { openInitial, sealInitial } from '../../src/protection/initial.js';
import { Cursor, varint } from '../../src/quic/initial/wire.js';
import { QUIC_VERSIONS } from '../../src/quic/version.js';
import { holds } from '../support/properties.js';
import { CLIENT_FRAMES, DCID, SAMPLES } from './initial-samples.js';
import { hex, octets } from './retry-inputs.js';

describe('Initial packets', () => {
  for (const { name, version, clientStart, clientTag, server } of SAMPLES) {
    it(`seals the client's Initial of ${name}`, () => {
      const packet = {
        version,
        dcid: DCID,
        scid: hex(''),
        token: hex(''),
        packetNumber: 2,
        payload: CLIENT_FRAMES,
      };
      const sealed = sealInitial(packet, initialKeys(version, DCID, 'client'), 1200);
      assert.equal(sealed.length, 1200);
      // The tag covers every octet between the two.
      assert.match(sealed.toString('hex'), new RegExp(`^${clientStart}.*${clientTag}$`));
      assert.deepEqual(readFrames(openInitial(sealed)!.payload), [
        { type: 'crypto', offset: 0, data: CLIENT_FRAMES.subarray(4) },
        { type: 'padding', length: 1162 - CLIENT_FRAMES.length },
      ]);
    });

    it(`opens the server's Initial of ${name}, and seals it again`, () => {
      const opened = openInitial(hex(`${server}40ff`), initialKeys(version, DCID, 'server'))!;
      assert.deepEqual([opened.scid, opened.packetNumber], [hex('f067a5502a4262b5'), 1]);
      assert.equal(opened.length, server.length / 2);
      assert.deepEqual(readFrames(opened.payload), [
        { type: 'ack', largest: 0 },
        { type: 'crypto', offset: 0, data: opened.payload.subarray(9, 9 + 0x5a) },
      ]);
      assert.equal(sealInitial(opened, opened.keys).toString('hex'), server);
    });

    it(`refuses that packet when any bit is changed, or its end is missing (${name})`, () => {
      const keys = initialKeys(version, DCID, 'server');
      for (let bit = 0; bit < server.length * 4; bit++) {
        const changed = hex(server);
        changed[bit >> 3] ^= 1 << (bit & 7);
        assert.equal(openInitial(changed, keys), undefined);
        assert.equal(openInitial(hex(server).subarray(0, bit >> 3), keys), undefined);
      }
    });
  }

  it('opens what it seals, in every version, and leaves the datagram alone', function () {
    const packets = fc.record({
      version: fc.constantFrom(...QUIC_VERSIONS),
      dcid: octets(0, 20),
      scid: octets(0, 20),
      token: octets(0, 300),
      packetNumber: fc.nat(2 ** 32 - 1),
      packetNumberLength: fc.integer({ min: 1, max: 4 }),
      flags: fc.constantFrom(0x40, 0, 0x4c),
      payload: octets(3, 1400),
    });
    holds(
      this,
      fc.property(packets, (drawn) => {
        const packet = { ...drawn, packetNumber: drawn.packetNumber % 256 ** drawn.packetNumberLength };
        const keys = initialKeys(packet.version, packet.dcid, 'client');
        const sealed = sealInitial(packet, keys);
        assert.deepEqual(openInitial(sealed), { ...packet, keys, length: sealed.length });
        assert.deepEqual(sealed, sealInitial(packet, keys));
      }),
    );
  });
});

describe('the frames of an Initial', () => {
  it('reads every kind', () => {
    const ackWithRangeAndEcn = hex('030900010102030405' + '06');
    const payload = Buffer.concat([
      hex('000001'),
      ackWithRangeAndEcn,
      cryptoFrame(70, hex('abcd')),
      closeFrame(0x178, 'no'),
    ]);
    assert.deepEqual(readFrames(payload), [
      { type: 'padding', length: 2 },
      { type: 'ping' },
      { type: 'ack', largest: 9 },
      { type: 'crypto', offset: 70, data: hex('abcd') },
      { type: 'close', errorCode: 0x178, reason: Buffer.from('no') },
    ]);
  });

  it('refuses frames that are cut short, or belong in other packets', () => {
    for (const payload of ['060005aa', '06', '1c0000', '020000ffffffffffffffff00', '0800aa', '1d0000'])
      assert.equal(readFrames(hex(payload)), undefined, payload);
  });

  it('reads and writes the sample integers of RFC 9000', () => {
    for (const [text, value] of Object.entries({ '9d7f3e7d': 494_878_333, '7bbd': 15_293, '25': 37 })) {
      assert.equal(new Cursor(hex(text)).varint(), value);
      assert.equal(varint(value).toString('hex'), text);
    }
    assert.equal(varint(37, 2).toString('hex'), '4025');
  });
});
