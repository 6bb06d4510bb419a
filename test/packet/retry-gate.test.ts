// No agent runs here, so with "without_agent": "drop", drop_no_agent marks what would have gone to it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { switchRetryMode } from '../../src/balancer/retry-mode.js';
import { answer, initial, longHeader, shortHeader, u16 } from '../support/frames.js';
import { OWN_ADDRESS } from '../support/kernel-balancer.js';
import { balancers, cidFor, fromClient, serverAddress, service, unroutableCid, VIP } from './setup.js';

const keys = [{ seq: 0, key: '00'.repeat(16), iv: '11'.repeat(12) }];
const gated = (retry?) =>
  service({
    forward: 'l2',
    retry: { mode: 'active', token_format: 'shared-state', keys, without_agent: 'drop', ...retry },
  });
const [scid, token] = [randomBytes(8), Buffer.alloc(60, 1)];
const outcomeOf = (lb, payload, fields?) => lb.send(fromClient(payload, fields)).outcome;

describe('the Retry gate', function () {
  const load = balancers();
  let lb;
  before(() => (lb = load(gated())));

  it('stops the Initials of v1, v2 and draft 29, routable or not, and nothing else', () => {
    for (const version of [1, 0x6b3343cf, 0xff00001d]) {
      for (const dcid of [cidFor(1), unroutableCid(1)])
        assert.equal(outcomeOf(lb, initial({ version, dcid })), 'drop_no_agent');
      const others = [0xc0, 0xd0, 0xe0, 0xf0].filter(
        (first) => first !== (version === 0x6b3343cf ? 0xd0 : 0xc0),
      );
      for (const first of others)
        assert.equal(outcomeOf(lb, initial({ first, version, dcid: cidFor(1) })), 'forward_cid');
    }
    assert.equal(outcomeOf(lb, initial({ version: 2, dcid: cidFor(1) })), 'forward_cid');
    assert.equal(outcomeOf(lb, shortHeader(cidFor(1))), 'forward_cid');
  });

  it('drops an Initial that is short or cut off', () => {
    assert.equal(outcomeOf(lb, initial({ dcid: cidFor(1), size: 1199 })), 'drop_short_initial');
    assert.equal(outcomeOf(lb, initial({ dcid: cidFor(1), token: Buffer.alloc(1300) })), 'drop_malformed');
  });

  it('lets the rest of an admitted handshake through, for a while, and nothing more', () => {
    const flow = { sourcePort: 999 };
    assert.equal(lb.inject(fromClient(initial({ dcid: cidFor(2), scid, token }), flow)).verdict, 'redirect');
    const later = initial({ dcid: cidFor(2, 9), scid, token });
    assert.equal(outcomeOf(lb, later, flow), 'forward_cid');
    assert.equal(outcomeOf(lb, initial({ dcid: cidFor(2, 9), scid }), flow), 'forward_cid');

    assert.equal(outcomeOf(lb, later), 'drop_no_agent');
    assert.equal(
      outcomeOf(lb, initial({ dcid: cidFor(2), scid: randomBytes(8), token }), flow),
      'drop_no_agent',
    );
    assert.equal(
      outcomeOf(lb, initial({ dcid: cidFor(2), scid, token: Buffer.from(token).fill(2, 30, 31) }), flow),
      'drop_no_agent',
    );
    lb.age(16);
    assert.equal(outcomeOf(lb, later, flow), 'drop_no_agent');
  });

  it('is not opened by other packets on the same 4-tuple', () => {
    const flow = { sourcePort: 998 };
    for (const payload of [shortHeader(cidFor(1)), longHeader({ dcid: cidFor(1), scid })])
      outcomeOf(lb, payload, flow);
    assert.equal(outcomeOf(lb, initial({ dcid: cidFor(1), scid }), flow), 'drop_no_agent');
  });

  it('lets a handshake finish that began before the switch, which a reload keeps', () => {
    const idle = load(gated({ mode: 'inactive' }));
    const flow = { sourcePort: 997 };
    assert.equal(outcomeOf(idle, initial({ dcid: unroutableCid(1), scid }), flow), 'forward_hash');
    switchRetryMode(idle.balancer, idle.balancer.services[0], 'active');
    idle.reload({ services: [gated({ mode: 'inactive' })] });
    assert.equal(outcomeOf(idle, initial({ dcid: cidFor(1), scid }), flow), 'forward_cid');
    assert.equal(outcomeOf(idle, initial({ dcid: cidFor(1), scid })), 'drop_no_agent');
  });

  it('checks no-shared-state Retry tokens even while inactive, and fails closed in auto', () => {
    const trusting = load(gated({ mode: 'inactive', token_format: 'no-shared-state' }));
    assert.equal(outcomeOf(trusting, initial({ dcid: cidFor(1) })), 'forward_cid');
    assert.equal(
      outcomeOf(trusting, initial({ dcid: cidFor(1), token: Buffer.alloc(40, 0x80) })),
      'forward_cid',
    );
    assert.equal(outcomeOf(trusting, initial({ dcid: cidFor(1), token })), 'drop_no_agent');
    switchRetryMode(trusting.balancer, trusting.balancer.services[0], 'auto');
    assert.equal(outcomeOf(trusting, initial({ dcid: cidFor(1) })), 'drop_no_agent');
  });

  it('forwards and counts Initials with no agent, where servers check tokens themselves', () => {
    const open = load(gated({ without_agent: undefined }));
    assert.equal(outcomeOf(open, initial({ dcid: cidFor(1) })), 'forward_cid');
    assert.equal(open.events().initials_unchecked, 1);
  });

  it('applies an allow or a deny list to other versions', () => {
    const outcomes = (retry) => {
      const listed = load(gated(retry));
      return [0xaabbccdd, 0x11223344].map((version) =>
        outcomeOf(listed, longHeader({ version, dcid: cidFor(1) })),
      );
    };
    assert.deepEqual(outcomes({ deny_versions: ['aabbccdd'] }), ['drop_version_denied', 'forward_cid']);
    assert.deepEqual(outcomes({ allow_versions: ['aabbccdd'] }), ['forward_cid', 'drop_version_denied']);
  });
});

describe('health probes', function () {
  const load = balancers();

  it('go to the server that they name only from the agent, and their answer is recorded', () => {
    const lb = load(service({ forward: 'ipip' }));
    const { slot } = lb.balancer.services[0].servers[2];
    const cid = Buffer.concat([u16(slot).reverse(), Buffer.alloc(6, 0xff)]);
    const probe = fromClient(longHeader({ version: 0x1a2a3a4a, dcid: cid, scid: cid }), {
      source: OWN_ADDRESS[4],
      destination: VIP[4],
    });
    const sent = lb.inject(probe);
    assert.deepEqual([sent.outcome, lb.serverOf(sent)], ['forward_probe', serverAddress(4, 3)]);
    assert.equal(lb.send(probe).outcome, 'forward_hash');

    const state = lb.balancer.serverState(slot);
    const negotiation = answer(probe, longHeader({ version: 0, dcid: cid, scid: cid }));
    assert.equal(lb.send(negotiation).outcome, 'pass_other');
    lb.balancer.runtime.set('probe_port', probe.sourcePort);
    lb.send(negotiation);
    assert.equal(state.getBig('probe_answered'), 0n);
    state.set('probe_sent', cid.readBigUInt64LE());
    assert.equal(lb.send(negotiation).outcome, 'agent_probe_answer');
    assert.equal(state.getBig('probe_answered'), cid.readBigUInt64LE());
  });
});
