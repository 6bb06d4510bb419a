import assert from 'node:assert/strict';
import * as address from '../../src/config/values/address.js';
import { printable, quote } from '../../src/config/values/text.js';
import { KEY } from './helpers.js';

describe('addresses', () => {
  it('go to 16 octets and back', () => {
    for (const [text, octets] of [
      ['192.0.2.1', '00000000000000000000ffffc0000201'],
      ['0.0.0.0', '00000000000000000000ffff00000000'],
      ['::', '00000000000000000000000000000000'],
      ['2001:db8::1:0:0:1', '20010db8000000000001000000000001'],
      ['2001:db8:0:1:1:1:1:1', '20010db8000000010001000100010001'],
    ]) {
      assert.equal(address.addressBytes(text).toString('hex'), octets);
      assert.equal(address.addressText(Buffer.from(octets, 'hex')), text);
    }
  });

  it('have one canonical text', () => {
    assert.equal(address.canonicalAddress('2001:0DB8:0:0::0010'), '2001:db8::10');
    assert.equal(address.canonicalAddress('::ffff:192.0.2.1'), '192.0.2.1');
    assert.equal(address.canonicalAddress('::192.0.2.1'), '::c000:201');
    for (const text of ['192.0.2', '192.0.2.010', '0xc0.0.2.1', 'fe80::1%eth0']) {
      assert.equal(address.canonicalAddress(text), undefined);
    }
  });

  it('lose their host bits in a prefix', () => {
    assert.equal(address.networkAddress('203.0.113.255', 27), '203.0.113.224');
    assert.equal(address.networkAddress('2001:db8:ffff::1', 35), '2001:db8:e000::');
  });
});

describe('text in messages', () => {
  it('cannot control the terminal, and keeps every script', () => {
    assert.equal(printable('a\x1b[2J\n\u202eb\x9b'), 'a\\u001b[2J\\u000a\\u202eb\\u009b');
    assert.equal(printable('支付 می\u200cخواهم 🙂'), '支付 می\u200cخواهم 🙂');
  });

  it('hides what looks like a key', () => {
    assert.equal(quote(`/etc/${KEY}`), '"/etc/<hidden>"');
    assert.equal(quote(KEY.match(/../g).join(':')), '"<hidden>"');
  });
});
