import assert from 'node:assert/strict';
import fc from 'fast-check';
import { LongHeaderReader, parseHeader } from '../../src/quic/header.js';
import { QUIC_DRAFT_29, QUIC_V1, QUIC_V2 } from '../../src/quic/version.js';
import { holds } from '../support/properties.js';
import { hex, initial, octets } from './retry-inputs.js';

const fields = fc.record({
  version: fc.constantFrom(QUIC_V1, QUIC_V2, QUIC_DRAFT_29),
  dcid: octets(0, 20),
  scid: octets(0, 20),
  token: octets(0, 300),
});

describe('parseHeader', () => {
  it('reads back every Initial', function () {
    holds(
      this,
      fc.property(fields, (sent) => {
        assert.deepEqual(parseHeader(initial(sent)), { form: 'long', type: 'initial', ...sent });
      }),
    );
  });

  it('numbers packet types by version, whatever the fixed bit', () => {
    const types = (version) =>
      [0x80, 0x90, 0xe0, 0xf0].map((first) => parseHeader(initial({ version, first })).type);
    assert.deepEqual(types(QUIC_V1), ['initial', '0-rtt', 'handshake', 'retry']);
    assert.deepEqual(types(QUIC_V2), ['retry', 'initial', '0-rtt', 'handshake']);
  });

  it('allows CIDs of over 20 octets in unknown versions only', () => {
    const dcid = Buffer.alloc(255, 7);
    const header = parseHeader(initial({ version: 0x1a2a3a4a, dcid }));
    assert.deepEqual([header.type, header.dcid], ['unknown', dcid]);
    assert.equal(parseHeader(initial({ dcid: Buffer.alloc(21) })), undefined);
    assert.equal(parseHeader(initial({ scid: Buffer.alloc(21) })), undefined);
  });

  it('reads a token length of any width', () => {
    for (const length of ['02', '4002', '80000002', 'c000000000000002']) {
      assert.deepEqual(parseHeader(hex(`c0000000010000${length}abcdef`)).token, hex('abcd'));
    }
    assert.equal(parseHeader(hex('c0000000010000c000000100000002abcdef')), undefined);
  });

  it('takes the length of a short header DCID from the caller', () => {
    assert.deepEqual(parseHeader(hex('40010203'), 2), { form: 'short', dcid: hex('0102') });
    assert.equal(parseHeader(hex('40010203'), 4), undefined);
    assert.equal(parseHeader(hex('')), undefined);
  });

  it('refuses every truncation of a header, though the rest follows in memory', function () {
    const reader = new LongHeaderReader();
    holds(
      this,
      fc.property(fields, (sent) => {
        const datagram = initial(sent);
        const headerLength = 9 + sent.dcid.length + sent.scid.length + sent.token.length;
        for (let end = 0; end <= headerLength; end++)
          assert.equal(reader.read(datagram, 0, end), end === headerLength);
      }),
    );
  });

  it('finds no field outside the datagram, on any input', function () {
    const reader = new LongHeaderReader();
    const starts = fc.constantFrom('', 'c000000001', 'd06b3343cf', 'c0000000010000').map(hex);
    holds(
      this,
      fc.property(starts, octets(0, 80), (start, rest) => {
        const datagram = Buffer.concat([start, rest]);
        if (!reader.read(datagram, 0, datagram.length)) return;
        for (const span of [reader.dcid, reader.scid, reader.token])
          assert.ok(span.start + span.length <= datagram.length);
      }),
    );
  });
});
