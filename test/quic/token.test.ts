import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { createCipheriv, randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { TOKEN_FORMATS, Tokens } from '../../src/quic/token/index.js';
import { holds } from '../support/properties.js';
import { flipped, hex, octets, tokenConfig, vectors } from './retry-inputs.js';

const NOW = 1_800_000_000;
const at = (seconds) => () => seconds * 1000;
const client = { address: '198.51.100.7', port: 50123 };
const odcid = hex('8394c8f03e515708');
const rscid = hex('f067a5502a4262b5aa');
const clients = fc.record({ address: fc.oneof(fc.ipV4(), fc.ipV6()), port: fc.nat(65535) });

describe('Tokens', () => {
  for (const format of TOKEN_FORMATS) {
    describe(format, () => {
      const config = tokenConfig(format);
      const tokens = new Tokens(config, at(NOW));

      it('gives back the ODCID of a Retry token', function () {
        holds(
          this,
          fc.property(clients, octets(8, 20), octets(0, 20), (client, odcid, rscid) => {
            const token = tokens.makeRetryToken(client, odcid, rscid);
            assert.deepEqual(tokens.validate(token, client, rscid), {
              valid: true,
              type: 'retry',
              odcid,
              rscid,
            });
          }),
        );
      });

      it('binds a NEW_TOKEN token to the address and its lifetime, not to port or DCID', () => {
        const token = tokens.makeNewToken(client.address, 100);
        assert.deepEqual(tokens.validate(token, { ...client, port: 1 }, odcid), {
          valid: true,
          type: 'new-token',
        });
        const elsewhere = tokens.validate(token, { ...client, address: '198.51.100.8' }, odcid);
        assert.deepEqual([elsewhere.valid, elsewhere.type], [false, 'new-token']);
        assert.equal(new Tokens(config, at(NOW + 100)).validate(token, client, odcid).valid, true);
        assert.equal(new Tokens(config, at(NOW + 102)).validate(token, client, odcid).fault, 'expired');
      });

      it('reads an IPv4-mapped address as IPv4', () => {
        assert.ok(tokens.validate(tokens.makeNewToken(`::ffff:${client.address}`), client, odcid).valid);
      });

      it('gives a verdict on any octets', function () {
        holds(
          this,
          fc.property(fc.oneof(octets(0, 90), octets(0, 1500)), octets(0, 30), (token, dcid) => {
            const trusted = format === 'no-shared-state' && token[0] >= 8 && token[0] <= 20;
            assert.ok(!tokens.validate(token, client, dcid).valid || trusted);
          }),
        );
      });

      it("does not tell a server to drop another server's token", () => {
        for (let length = 1; length <= 130; length++) {
          for (const first of [0x00, 0x03, 0x36, 0x80]) {
            const foreign = Buffer.alloc(length, 0x5a).fill(first, 0, 1);
            assert.equal(tokens.validate(foreign, client, odcid).type, 'new-token');
          }
        }
      });

      // There the balancer checks, and the server may not.
      if (format === 'no-shared-state') return;

      const token = tokens.makeRetryToken(client, odcid, rscid);

      it('refuses every truncation and every flipped bit', () => {
        for (let i = 0; i < token.length; i++) {
          assert.equal(tokens.validate(token.subarray(0, i), client, rscid).valid, false);
          for (let bit = 1; bit < 256; bit *= 2)
            assert.equal(tokens.validate(flipped(token, i, bit), client, rscid).valid, false);
        }
      });

      it('checks address, port, RSCID and expiry', () => {
        const faults = [
          tokens.validate(token, { ...client, address: '198.51.100.8' }, rscid),
          tokens.validate(token, { ...client, port: 1 }, rscid),
          tokens.validate(token, client, flipped(rscid, 8)),
          new Tokens(config, at(NOW + 6.9)).validate(token, client, rscid),
          new Tokens(config, at(NOW + 7)).validate(token, client, rscid),
        ].map((result) => result.fault);
        const expected = {
          'shared-state': ['not-authentic', 'wrong-port', 'not-authentic', undefined, 'expired'],
          'nginx-quic-lb': ['not-authentic', 'wrong-port', 'wrong-rscid', undefined, 'expired'],
          nginx: ['wrong-address', 'wrong-address', 'wrong-rscid', 'expired', 'expired'],
        };
        assert.deepEqual(faults, expected[format]);
      });

      it('opens tokens of every key, and makes them with the first', () => {
        const next = tokenConfig(format, 4);
        const keys = {
          keys: [...next.keys, ...config.keys],
          hostKeys: [...next.hostKeys, ...config.hostKeys],
        };
        const rotating = new Tokens({ format, ...keys }, at(NOW));
        const rotated = new Tokens(next, at(NOW));
        assert.ok(rotating.validate(token, client, rscid).valid);
        assert.ok(rotated.validate(rotating.makeRetryToken(client, odcid, rscid), client, rscid).valid);
        const stale = rotated.validate(token, client, rscid);
        assert.deepEqual([stale.valid, stale.type], [false, 'retry']);
      });

      it('needs a key', () => assert.throws(() => new Tokens({ format }), /needs .* key/));
    });
  }

  it("opens shared-state tokens built from the draft's text, with a server's own data in them", () => {
    const config = tokenConfig('shared-state');
    const [{ key, iv }] = config.keys;
    const validate = (first, body, boundCid) => {
      const number = randomBytes(12);
      const cipher = createCipheriv(
        'aes-128-gcm',
        key,
        number.map((octet, i) => octet ^ iv[i]),
      );
      cipher.setAAD(Buffer.concat([hex(`c6336407${'00'.repeat(12)}${first}`), number, hex(boundCid)]));
      const token = Buffer.concat([
        hex(first),
        number,
        cipher.update(hex(body)),
        cipher.final(),
        cipher.getAuthTag(),
      ]);
      return new Tokens(config, at(NOW)).validate(token, client, rscid);
    };
    const expiry = NOW.toString(16).padStart(16, '0');
    const bound = '09f067a5502a4262b5aa';
    assert.deepEqual(validate('03', `${expiry}088394c8f03e515708c3cb`, bound).odcid, odcid);
    assert.deepEqual(validate('03', `${expiry}088394c8f03e515708c3cbabcdef`, bound).odcid, odcid);
    assert.deepEqual(validate('83', `${expiry}abcdef`, ''), { valid: true, type: 'new-token' });
    assert.equal(validate('03', `${expiry}078394c8f03e5157c3cb`, bound).fault, 'malformed');
    assert.equal(validate('03', `${expiry}148394c8f03e515708c3cb`, bound).fault, 'malformed');
  });

  it("reads a no-shared-state ODCID without a key, and sets the first bit of the server's tokens", () => {
    const server = new Tokens({ format: 'no-shared-state' });
    assert.deepEqual(server.validate(hex('088394c8f03e515708ffff'), client, rscid).odcid, odcid);
    assert.equal(server.validate(hex('078394c8f03e515708ffff'), client, rscid).fault, 'malformed');
    assert.equal(server.makeNewToken(client.address)[0] & 0x80, 0x80);
  });

  it('opens the tokens that nginx-quic-lb made', function () {
    for (const made of vectors(this, 'nginx-quic-lb.json').retry) {
      const keys = [{ seq: made.key_seq, key: hex(made.key), iv: hex(made.iv) }];
      const tokens = new Tokens({ format: 'nginx-quic-lb', keys }, at(made.issued_at));
      const result = tokens.validate(
        hex(made.token),
        { address: made.client_ip, port: made.client_port },
        hex(made.rscid),
      );
      assert.deepEqual(result.odcid, hex(made.odcid));
    }
  });

  it('opens the tokens that nginx made', function () {
    const { host_key, retry } = vectors(this, 'nginx-retry-tokens.json');
    for (const made of retry) {
      const tokens = new Tokens({ format: 'nginx', hostKeys: [hex(host_key)] }, at(made.expiry));
      const result = tokens.validate(
        hex(made.token),
        { address: made.client_ip, port: made.client_port },
        rscid,
      );
      assert.deepEqual(result.odcid, hex(made.odcid));
    }
  });
});

describe('a Tokens object', () => {
  it('shows no key when it is logged', () => {
    const secret = Buffer.alloc(16, 0xab);
    for (const format of ['shared-state', 'no-shared-state', 'nginx-quic-lb', 'nginx']) {
      const keys = [{ seq: 0, key: secret, iv: secret.subarray(4) }];
      const shown = inspect(new Tokens({ format, keys, hostKeys: [secret] }), { depth: null });
      assert.doesNotMatch(shown, /Buffer|Uint8Array/);
    }
  });
});
