import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { Job } from '../../src/agent/initials/job.js';
import { OUTCOMES } from '../../src/agent/initials/outcomes.js';
import { respond } from '../../src/agent/retry/responder.js';
import { Rules } from '../../src/agent/retry/rules.js';
import { decodeCid } from '../../src/quic/cid/index.js';
import { TOKEN_FORMATS, Tokens } from '../../src/quic/token/index.js';
import { QUIC_DRAFT_29, QUIC_V1, QUIC_V2 } from '../../src/quic/version.js';
import { ietfConfig } from '../quic/cid-configs.js';
import { holds } from '../support/properties.js';
import { encodeRetry, flipped, hex, initial, octets, readRetry, tokenConfig } from '../quic/retry-inputs.js';
import { buildFrame, readFrame } from '../../testbed/retry-frames.js';

const NOW = 1_800_000_000;
const SECRET = randomBytes(32);
const client = { mac: '02:00:00:00:00:01', address: '198.51.100.7', port: 50123 };
const client6 = { ...client, address: '2001:db8:1::7' };
const targetOf = ({ address }) => ({
  mac: '02:00:00:00:00:02',
  address: address.includes(':') ? '2001:db8::10' : '192.0.2.10',
  port: 443,
});

const cidConfigs = [
  ietfConfig(1, 7, { id: 2 }),
  ietfConfig(3, 5, { id: 1, key: randomBytes(16) }),
  ietfConfig(2, 6),
];
const server = {
  sids: [
    { configId: 0, sid: hex('0001') },
    { configId: 1, sid: hex('ed793a') },
  ],
};
const rulesFor = (token, service = {}, secret = SECRET) =>
  new Rules({ cidFormat: 'ietf', cidConfigs, ...service }, { token }, secret);

const job = new Job();

/** Uses one job for all, as the agent does. `damage` changes a frame after the kernel's offsets are known. */
function decide(inputs, now = NOW) {
  return inputs.map(({ rules, payload, from = client, vlan, damage = (frame) => frame, to = server }) => {
    const whole = buildFrame({ from, to: targetOf(from), payload, vlan });
    const original = damage(Buffer.from(whole));
    const memory = Buffer.concat([Buffer.alloc(9), original], 4096);
    const offsets = {
      ipStart: 9 + (vlan === undefined ? 14 : 18),
      payloadStart: 9 + whole.length - payload.length,
    };
    Object.assign(job.frame, { memory, start: 9, end: 9 + original.length, ...offsets });
    Object.assign(job, { rules, server: to });
    const outcome = respond(job, now);
    const frame = memory.subarray(job.frame.start, job.frame.end);
    if (outcome === 'retry_sent') assert.ok(frame.length < original.length);
    else assert.deepEqual(frame, original);
    return { outcome, frame };
  });
}

const outcomeOf = (input, now = NOW) => decide([input], now)[0].outcome;
const retryFor = (input) => readRetry(readFrame(decide([{ payload: initial(), ...input }])[0].frame).payload);
const secondInitial = ({ scid, token }) => initial({ dcid: scid, token });

describe('the Retry responder', () => {
  const configs = TOKEN_FORMATS.map((format) => tokenConfig(format));
  const handshakes = fc.record({
    config: fc.constantFrom(...configs),
    from: fc.record({
      mac: fc.constant(client.mac),
      address: fc.oneof(
        fc.nat(255).map((n) => `203.0.113.${n}`),
        fc.integer({ min: 1, max: 9999 }).map((n) => `2001:db8::${n}`),
      ),
      port: fc.integer({ min: 1, max: 65535 }),
    }),
    vlan: fc.option(fc.nat(4095), { nil: undefined }),
    version: fc.constantFrom(QUIC_V1, QUIC_V2, QUIC_DRAFT_29),
    dcid: octets(8, 20),
    scid: octets(0, 20),
  });
  const rulesOf = new Map(configs.map((config) => [config, rulesFor(config)]));

  it("answers mixed batches with Retries whose tokens it admits and Node's AES-GCM opens", function () {
    holds(
      this,
      fc.property(fc.array(handshakes, { maxLength: 16 }), (batch) => {
        const inputs = batch.map((sent) => ({
          ...sent,
          rules: rulesOf.get(sent.config),
          payload: initial(sent),
        }));
        const again = decide(inputs).map(({ frame }, i) => {
          const { config, from, vlan, version, dcid, scid } = batch[i];
          const { payload, ...envelope } = readFrame(frame);
          const retry = readRetry(payload);
          assert.deepEqual(envelope, { from: targetOf(from), to: { ...from }, vlan });
          assert.deepEqual(payload, encodeRetry(version, { ...retry, odcid: dcid, dcid: scid }));
          assert.deepEqual(decodeCid(cidConfigs, retry.scid).sid, hex('ed793a'));
          assert.deepEqual(
            new Tokens(config, () => NOW * 1000).validate(retry.token, from, retry.scid).odcid,
            dcid,
          );
          return { ...inputs[i], payload: secondInitial(retry) };
        });
        for (const { outcome } of decide(again)) assert.equal(outcome, 'admitted');
      }),
    );
  });

  it('gives every damaged frame an outcome, and never a longer answer', function () {
    const edits = fc.array(fc.tuple(fc.nat(190), fc.nat(255)), { maxLength: 4 });
    holds(
      this,
      fc.property(
        handshakes,
        fc.boolean(),
        edits,
        fc.option(fc.nat(1300), { freq: 2 }),
        (sent, withToken, edits, cut) => {
          const input = { ...sent, rules: rulesOf.get(sent.config), payload: initial(sent) };
          if (withToken) input.payload = secondInitial(retryFor(input));
          const damage = (frame) => {
            for (const [index, value] of edits) frame[index] = value;
            return frame.subarray(0, cut ?? undefined);
          };
          assert.ok(OUTCOMES.includes(outcomeOf({ ...input, damage })));
        },
      ),
    );
  });

  for (const config of configs) {
    describe(config.format, () => {
      const rules = rulesOf.get(config);

      it('admits no damaged Retry token, and sends no second Retry while it can tell that the token is ours', () => {
        const { scid, token } = retryFor({ rules });
        const markEnd = token.indexOf(scid.subarray(-4)) + 4;
        for (let i = 0; i < token.length; i++) {
          assert.match(
            outcomeOf({ rules, payload: secondInitial({ scid, token: flipped(token, i) }) }),
            i < markEnd ? /^drop_|retry_sent/ : /^drop_/,
          );
        }
      });

      it("answers another server's token with a Retry, whatever its length and first octet", () => {
        const dcid = hex('8394c8f03e515708');
        for (let length = 1; length <= 130; length++) {
          for (const first of [0x00, 0x03, 0x08, 0x11, 0x36, 0x80]) {
            const token = Buffer.alloc(length, 0x5a).fill(first, 0, 1);
            assert.equal(outcomeOf({ rules, payload: initial({ dcid, token }) }), 'retry_sent');
          }
        }
      });

      it('checks address, port, RSCID and expiry', () => {
        const retry = retryFor({ rules });
        const payload = secondInitial(retry);
        assert.match(outcomeOf({ rules, payload, from: { ...client, address: '198.51.100.8' } }), /^drop_/);
        assert.equal(outcomeOf({ rules, payload, from: { ...client, port: 1 } }), 'drop_wrong_client');
        assert.equal(outcomeOf({ rules, payload }, NOW + 5), 'admitted');
        assert.equal(outcomeOf({ rules, payload }, NOW + 7), 'drop_expired_token');
        const otherDcid = secondInitial({ ...retry, scid: flipped(retry.scid, 3) });
        assert.match(outcomeOf({ rules, payload: otherDcid }), /^drop_/);
      });

      it('answers a bad NEW_TOKEN token with a Retry, and admits a good one if it can read it', () => {
        const token = new Tokens(config, () => NOW * 1000).makeNewToken(client.address, 60);
        const good = config.format === 'no-shared-state' ? 'retry_sent' : 'admitted';
        assert.equal(outcomeOf({ rules, payload: initial({ token }) }), good);
        assert.equal(outcomeOf({ rules, payload: initial({ token }) }, NOW + 62), 'retry_sent');
        assert.equal(outcomeOf({ rules, payload: initial({ token }), from: client6 }), 'retry_sent');
        assert.equal(outcomeOf({ rules, payload: initial({ token: flipped(token, 20) }) }), 'retry_sent');
        assert.equal(
          outcomeOf({ rules, payload: initial({ token: Buffer.alloc(900, 0xff) }) }),
          'retry_sent',
        );
      });

      it('admits tokens of an old key until it is removed', () => {
        const payload = secondInitial(retryFor({ rules }));
        const next = tokenConfig(config.format, 4);
        const both = {
          ...next,
          keys: [...next.keys, ...config.keys],
          hostKeys: [...next.hostKeys, ...config.hostKeys],
        };
        assert.equal(outcomeOf({ rules: rulesFor(both), payload }), 'admitted');
        assert.equal(
          outcomeOf({ rules: rulesFor(next), payload }),
          config.format === 'nginx' ? 'drop_bad_token' : 'drop_unknown_key',
        );
      });
    });
  }

  const rules = rulesOf.get(configs[0]);

  it("keys no-shared-state from the balancer's secret", () => {
    const keyless = { ...tokenConfig('no-shared-state'), keys: [] };
    const payload = secondInitial(retryFor({ rules: rulesFor(keyless) }));
    assert.equal(outcomeOf({ rules: rulesFor(keyless), payload }), 'admitted');
    assert.equal(outcomeOf({ rules: rulesFor(keyless, {}, randomBytes(32)), payload }), 'drop_bad_token');
  });

  it('does not answer a small datagram, even in a padded frame', () => {
    const damage = (frame) => Buffer.concat([frame, Buffer.alloc(100)]);
    assert.equal(outcomeOf({ rules, payload: initial({ size: 1199 }), damage }), 'drop_malformed');
  });

  it('does not answer a DCID under 8 octets, another packet type or another version', () => {
    for (const fields of [{ dcid: randomBytes(7) }, { first: 0xe3 }, { version: 2 }]) {
      assert.equal(outcomeOf({ rules, payload: initial(fields) }), 'drop_malformed');
    }
  });

  it('does not answer a group address or port 0', () => {
    for (const source of [
      { address: '224.0.0.1' },
      { address: '255.255.255.255' },
      { address: 'ff02::1' },
      { mac: 'ff:ff:ff:ff:ff:ff' },
      { port: 0 },
    ]) {
      assert.equal(
        outcomeOf({ rules, payload: initial(), from: { ...client, ...source } }),
        'drop_bad_source',
      );
    }
  });

  it('gives a server without an ID an unroutable SCID, as long as the CIDs that are learned', () => {
    assert.deepEqual(decodeCid(cidConfigs, retryFor({ rules, to: { sids: [] } }).scid), {
      unroutable: 'reserved-config',
    });
    const learning = rulesFor(configs[0], { cidConfigs: [], learnCids: { cidLength: 18 } });
    assert.equal(retryFor({ rules: learning }).scid.length, 18);
  });
});
