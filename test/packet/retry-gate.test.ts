// No agent runs here, so with "without_agent": "drop", drop_no_agent marks what would have gone to it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { switchRetryMode } from '../../src/balancer/retry-mode.js';
import { refreshPools } from '../../src/balancer/install/pools.js';
import { TOKEN_FORMATS } from '../../src/quic/token/config.js';
import { Tokens } from '../../src/quic/token/index.js';
import { initial, longHeader, shortHeader } from '../../testbed/frames.js';
import { balancers, cidFor, CLIENT, fromClient, serverAddress, service, unroutableCid } from './setup.js';
import { judge } from '../support/verdicts.js';

const keys = [{ seq: 0, key: '00'.repeat(16), iv: '11'.repeat(12) }];
const gated = (retry?) =>
  service({
    forward: 'l2',
    retry: { mode: 'active', token_format: 'shared-state', keys, without_agent: 'drop', ...retry },
  });
const [scid, token] = [randomBytes(8), Buffer.alloc(60, 8)];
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

  it('lets an admitted handshake change its DCID once, and no more', () => {
    const flow = { sourcePort: 996 };
    const first = fromClient(initial({ dcid: cidFor(2), scid, token }), flow);
    lb.inject(first);
    const passed = Array.from({ length: 200 }, (_, i) => {
      if (i % 10 === 9) lb.inject(first);
      return outcomeOf(lb, initial({ dcid: randomBytes(8), scid, ...(i % 2 && { token }) }), flow);
    }).map((outcome) => outcome.startsWith('forward_'));
    assert.deepEqual(passed, [true, ...Array(199).fill(false)]);
  });

  it('finds an Initial wherever it is in a datagram', () => {
    const flow = { sourcePort: 995 };
    const dcid = cidFor(1);
    const packet = (first: number, token?: Buffer, to = dcid) =>
      Buffer.concat([
        Buffer.of(first, 0, 0, 0, 1, to.length),
        to,
        Buffer.of(scid.length),
        scid,
        ...(token ? [Buffer.of(token.length), token] : []),
        Buffer.of(20, ...Array(20).fill(0xc0)),
      ]);
    const [good, forged] = [packet(0xc0, token), packet(0xc0, Buffer.alloc(60, 9))];
    const [earlyData, handshake] = [packet(0xd0), packet(0xe0)];
    const outcome = (balancer, ...packets: Buffer[]) =>
      outcomeOf(balancer, Buffer.concat(packets, 1400), flow);

    const trusting = load(gated({ mode: 'inactive', token_format: 'no-shared-state' }));
    for (const balancer of [lb, trusting]) {
      assert.equal(outcome(balancer, earlyData, forged), 'drop_malformed');
      assert.equal(outcome(balancer, ...Array(20).fill(handshake), forged), 'drop_malformed');
      assert.equal(outcome(balancer, packet(0xc0, Buffer.alloc(0)), forged), 'drop_malformed');
      balancer.inject(fromClient(Buffer.concat([good], 1200), flow));
      assert.equal(outcome(balancer, good, forged), 'drop_malformed');
      assert.equal(outcome(balancer, good, packet(0xc0, token, cidFor(1, 9))), 'drop_malformed');
      assert.equal(outcome(balancer, good, good, earlyData, handshake), 'forward_cid');
      assert.equal(outcome(balancer, handshake, good), 'forward_cid');
    }
  });

  it("lets a handshake finish through the server's own Retry, if it began before the switch", () => {
    const idle = load(gated({ mode: 'inactive' }));
    const flow = { sourcePort: 994 };
    outcomeOf(idle, initial({ dcid: unroutableCid(1), scid }), flow);
    switchRetryMode(idle.balancer, idle.balancer.services[0], 'active');
    const outcomes = [7, 8, 9].map((nonce) =>
      outcomeOf(idle, initial({ dcid: cidFor(1, nonce), scid, token }), flow),
    );
    assert.deepEqual(outcomes, ['forward_cid', 'forward_cid', 'drop_no_agent']);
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
    for (const first of [0x80, 0x36, 7, 21]) {
      const foreign = Buffer.alloc(57, first);
      assert.equal(outcomeOf(trusting, initial({ dcid: cidFor(1), token: foreign })), 'forward_cid');
    }
    assert.equal(outcomeOf(trusting, initial({ dcid: cidFor(1), token })), 'drop_no_agent');
    switchRetryMode(trusting.balancer, trusting.balancer.services[0], 'auto');
    assert.equal(outcomeOf(trusting, initial({ dcid: cidFor(1) })), 'drop_no_agent');
  });

  // quiche keeps the Retry's SCID as its own CID, so on another server it would hang after its handshake.
  for (const format of TOKEN_FORMATS) {
    const choice = format === 'nginx' ? 'moves a handshake from' : 'keeps a handshake with';
    it(`${choice} the server that its Retry named and that then fails, with ${format} tokens`, () => {
      const hostKey = randomBytes(32);
      const secrets = format === 'nginx' ? { keys: undefined, host_key: hostKey.toString('hex') } : {};
      const site = load(gated({ token_format: format, ...secrets }));
      const tokens = new Tokens({
        format,
        keys: [{ seq: 0, key: randomBytes(16), iv: randomBytes(12) }],
        hostKeys: [hostKey],
      });
      const [dcid, named] = [cidFor(2, 7), serverAddress(4, 2)];
      const hello = (token: Buffer) => fromClient(initial({ dcid, scid, token }));
      const [early, late] = [8, 20].map((length) =>
        hello(tokens.makeRetryToken({ address: CLIENT[4], port: 1 }, randomBytes(length), dcid)),
      );

      assert.equal(site.serverOf(site.inject(early)), named);
      const { balancer } = site;
      judge(balancer, balancer.services[0].servers[1].slot, 'no_answer');
      refreshPools(balancer);
      for (const result of [site.send(early), site.inject(late), site.send(late)])
        assert.equal(site.serverOf(result) === named, format !== 'nginx');
      assert.notEqual(site.serverOf(site.inject(hello(tokens.makeNewToken(CLIENT[4])))), named);
    });
  }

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
