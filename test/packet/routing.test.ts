import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { serverCounts } from '../../src/balancer/observe/counters.js';
import { refreshPools } from '../../src/balancer/install/pools.js';
import {
  answer,
  frame,
  initial,
  longHeader,
  parseUdp,
  shortHeader,
  udpPacket,
  unframe,
} from '../../testbed/frames.js';
import { balancers, cidFor, FAMILIES, fromClient, serverAddress, service, unroutableCid } from './setup.js';

const l2 = (settings, count?) => service({ forward: 'l2', ...settings }, 4, count);

/** Sends on one 4-tuple, and returns the outcome and the server. */
function flowOn(lb, family = 4) {
  const { sourcePort } = fromClient(Buffer.alloc(0));
  return (payload) => {
    const result = lb.send(fromClient(payload, { sourcePort }, family));
    return [result.outcome, lb.serverOf(result)];
  };
}

/** A flow that hashes to a server other than `server`, and that the balancer has not seen. */
function flowAwayFrom(lb, server) {
  for (;;) {
    const send = flowOn(lb);
    if (send(longHeader({ dcid: unroutableCid(0) }))[1] === server) continue;
    lb.age(301, ['flows', 'handshakes']);
    return send;
  }
}

describe('the QUIC invariants', function () {
  const load = balancers();
  let lb;
  before(() => (lb = load(l2())));

  const routed = (payload) => flowOn(lb)(payload);
  const byCid = ['forward_cid', serverAddress(4, 3)];

  it('routes whatever the version, the fixed bit or the SCID', () => {
    for (const version of [0, 1, 0x6b3343cf, 0xff00001d, 0x1a2a3a4a]) {
      for (const first of [0x80, 0xff])
        assert.deepEqual(routed(longHeader({ first, version, dcid: cidFor(3) })), byCid);
    }
    assert.deepEqual(routed(longHeader({ dcid: cidFor(3), scid: randomBytes(255) })), byCid);
    assert.deepEqual(routed(shortHeader(cidFor(3)).fill(0, 0, 1)), byCid);
  });

  it('routes a DCID of any length from 0 to 255', () => {
    for (let length = 0; length <= 255; length++) {
      const result = routed(longHeader({ dcid: Buffer.concat([cidFor(3)], length), scid: cidFor(1) }));
      if (length >= 9) assert.deepEqual(result, byCid);
      else assert.equal(result[0], 'forward_hash');
    }
  });

  it('hashes an empty datagram, and a long header cut short anywhere', () => {
    const whole = longHeader({ dcid: cidFor(3), rest: Buffer.alloc(0) });
    for (let length = 0; length < whole.length; length++) {
      assert.equal(routed(whole.subarray(0, length))[0], length < 15 ? 'forward_hash' : 'forward_cid');
    }
  });

  it('never reads a CID from beyond the UDP length', () => {
    for (const family of FAMILIES) {
      for (const whole of [
        shortHeader(cidFor(3), Buffer.alloc(0)),
        longHeader({ dcid: cidFor(3) }).subarray(0, 15),
      ]) {
        const outcomeOf = (length) => {
          const packet = udpPacket(fromClient(whole.subarray(0, length), {}, family));
          return lb.run(Buffer.concat([frame(packet), whole.subarray(length), Buffer.alloc(30)])).outcome;
        };
        assert.equal(outcomeOf(whole.length), 'forward_cid');
        assert.equal(outcomeOf(whole.length - 1), 'forward_hash');
      }
    }
  });

  it('keeps a handshake on one server, whatever the first octet of its DCID', () => {
    for (let first = 0; first < 256; first += 15) {
      const send = flowOn(lb);
      const dcid = Buffer.concat([Buffer.of(first), randomBytes(11)]);
      const zeroRtt = longHeader({ first: 0xd0, dcid });
      const coalesced = Buffer.concat([initial({ dcid, size: 600 }), zeroRtt]);
      assert.equal(
        new Set([initial({ dcid }), initial({ dcid }), zeroRtt, coalesced].map((each) => send(each)[1])).size,
        1,
      );
    }
  });
});

describe('the flow table', function () {
  const load = balancers();

  it("sends a stateless reset to its flow's server", () => {
    const lb = load(l2());
    for (const family of FAMILIES) {
      for (const n of [1, 2, 3, 4]) {
        const send = flowOn(lb, family);
        send(shortHeader(cidFor(n)));
        assert.deepEqual(send(shortHeader(unroutableCid(100 * family + n))), [
          'forward_flow',
          serverAddress(4, n),
        ]);
      }
    }
  });

  it('routes each connection of one socket by its own CID, and keeps the flow with the first', () => {
    const send = flowOn(load(l2({ learn_cids: false })));
    for (const n of [1, 1, 1, 2, 2, 1, 3, 1])
      assert.deepEqual(send(shortHeader(cidFor(n))), ['forward_cid', serverAddress(4, n)]);
    send(shortHeader(cidFor(4)));
    for (const n of [1, 2, 3])
      assert.deepEqual(send(shortHeader(unroutableCid(n))), ['forward_flow', serverAddress(4, 1)]);
    assert.deepEqual(send(shortHeader(cidFor(2))), ['forward_cid', serverAddress(4, 2)]);
  });

  it('hands a 4-tuple that has gone quiet to its next user, and forgets an idle one', () => {
    const lb = load(l2({ learn_cids: false, idle_timeout: 30 }));
    const send = flowOn(lb);
    send(shortHeader(cidFor(1)));
    lb.age(3);
    send(shortHeader(cidFor(2)));
    lb.age(20);
    assert.deepEqual(send(shortHeader(unroutableCid(1))), ['forward_flow', serverAddress(4, 2)]);
    lb.age(20);
    assert.equal(send(shortHeader(unroutableCid(1)))[0], 'forward_flow');
    lb.age(31);
    assert.equal(send(shortHeader(unroutableCid(1)))[0], 'forward_hash');
  });

  it('chooses alike on two balancers that list their servers in another order', () => {
    const forwards = l2({}, 10);
    const [first, second] = [load(forwards), load({ ...forwards, servers: forwards.servers.toReversed() })];
    const chosen = new Set();
    for (let i = 0; i < 100; i++) {
      const datagram = fromClient(shortHeader(unroutableCid(i)), {}, FAMILIES[i % 2]);
      const server = first.serverOf(first.send(datagram));
      assert.equal(second.serverOf(second.send(datagram)), server);
      chosen.add(server);
    }
    assert.ok(chosen.size >= 9);
  });

  it('gives a drained server no new flows, and keeps those that name it', () => {
    const lb = load(l2({}, 2));
    const drain = (index) => {
      lb.balancer.serverState(lb.balancer.services[0].servers[index].slot).set('drained', true);
      refreshPools(lb.balancer);
    };
    const old = flowOn(lb);
    old(shortHeader(cidFor(1)));
    drain(0);
    for (let i = 0; i < 20; i++)
      assert.equal(flowOn(lb)(initial({ dcid: unroutableCid(i) }))[1], serverAddress(4, 2));
    assert.equal(old(shortHeader(unroutableCid(99)))[1], serverAddress(4, 1));
    assert.equal(flowOn(lb)(shortHeader(cidFor(1)))[1], serverAddress(4, 1));
    drain(1);
    assert.equal(lb.send(fromClient(initial({ dcid: unroutableCid(1) }))).outcome, 'drop_no_server');
  });
});

describe('a reload', function () {
  const load = balancers();
  const withServers = (...pairs) => ({
    services: [l2({ servers: pairs.map(([n, sid]) => ({ address: serverAddress(4, n), sid })) })],
  });
  const packetsOf = ({ balancer }) =>
    balancer.services[0].servers.map(({ slot }) => serverCounts(balancer, slot).packets);

  it('follows two swapped SIDs at once, with the counters staying with the servers', () => {
    const lb = load(withServers([1, '0001'], [2, '0002']).services);
    const send = flowOn(lb);
    for (let i = 0; i < 3; i++) send(shortHeader(cidFor(1)));
    lb.reload(withServers([2, '0001'], [1, '0002']));
    assert.deepEqual(send(shortHeader(cidFor(1))), ['forward_cid', serverAddress(4, 2)]);
    assert.deepEqual(packetsOf(lb), [1, 3]);
  });

  it("never gives a removed server's flows or counters to a later one", () => {
    const lb = load(withServers([1, '0001'], [2, '0002']).services);
    const [gone, staying] = [flowOn(lb), flowOn(lb)];
    gone(shortHeader(cidFor(1)));
    staying(shortHeader(cidFor(2)));
    const { slot } = lb.balancer.services[0].servers[0];
    lb.reload(withServers([3, '0003'], [2, '0002']));
    lb.reload(withServers([4, '0004'], [2, '0002']));
    assert.equal(lb.balancer.services[0].servers[0].slot, slot);
    assert.deepEqual(packetsOf(lb), [0, 1]);
    assert.equal(gone(shortHeader(unroutableCid(1)))[0], 'forward_hash');
    assert.deepEqual(staying(shortHeader(unroutableCid(2))), ['forward_flow', serverAddress(4, 2)]);
  });

  it('keeps the counters when they outgrow their map', () => {
    const lb = load(l2({}, 2));
    flowOn(lb)(shortHeader(cidFor(2)));
    lb.reload({ services: [l2({}, 200)] });
    flowOn(lb)(shortHeader(cidFor(200)));
    assert.deepEqual([packetsOf(lb)[1], packetsOf(lb)[199]], [1, 1]);
  });
});

describe('learned CIDs', function () {
  const load = balancers();
  const stock = (settings) =>
    service({
      cid_configs: undefined,
      servers: [1, 2, 3, 4].map((n) => ({ address: serverAddress(4, n) })),
      ...settings,
    });

  function handshake(lb, cid) {
    const send = flowOn(lb);
    const [, server] = send(initial({ dcid: randomBytes(8) }));
    send(longHeader({ dcid: cid }));
    return { send, server };
  }

  it('follows a client to a new address, for CIDs of 4 to 20 octets', () => {
    const lb = load(stock({ forward: 'l2' }));
    for (const length of [4, 5, 8, 9, 16, 18, 20]) {
      const [first, later] = [randomBytes(length), randomBytes(length)];
      const { send, server } = handshake(lb, first);
      assert.deepEqual(send(shortHeader(later, randomBytes(30))), ['forward_flow', server]);
      for (const cid of [first, later]) {
        assert.deepEqual(flowOn(lb)(shortHeader(cid, randomBytes(30))), ['forward_learned_cid', server]);
      }
    }
  });

  it('tells apart CIDs that share their first 19 octets', () => {
    const lb = load(stock({ forward: 'l2' }));
    const cids = Array.from({ length: 12 }, (_, n) => Buffer.alloc(20).fill(n, 19));
    const servers = cids.map((cid) => handshake(lb, cid).server);
    assert.deepEqual(
      cids.map((cid) => flowOn(lb)(shortHeader(cid))[1]),
      servers,
    );
  });

  it('learns from short headers alone where it is told their length', () => {
    const lb = load(stock({ forward: 'l2', learn_cids: { cid_len: 8 } }));
    const [send, cid] = [flowOn(lb), randomBytes(8)];
    const [, server] = send(shortHeader(cid, randomBytes(30)));
    send(shortHeader(cid, randomBytes(30)));
    assert.deepEqual(flowOn(lb)(shortHeader(cid, randomBytes(30))), ['forward_learned_cid', server]);
  });

  it("learns the SCID of a server's long header behind nat", () => {
    const lb = load(stock());
    const first = lb.send(fromClient(initial({ dcid: randomBytes(8) })));
    const scid = randomBytes(18);
    lb.send(answer(parseUdp(unframe(first.frame).packet), longHeader({ dcid: randomBytes(8), scid })));
    assert.deepEqual(flowOn(lb)(shortHeader(scid)), ['forward_learned_cid', lb.serverOf(first)]);
  });

  it("does not let a stranger's flow re-point a CID", () => {
    const lb = load(stock({ forward: 'l2' }));
    const cid = randomBytes(18);
    const { server } = handshake(lb, cid);
    const stranger = flowAwayFrom(lb, server);
    assert.notEqual(stranger(initial({ dcid: randomBytes(18) }))[1], server);
    for (const payload of [longHeader({ dcid: cid }), shortHeader(cid), shortHeader(cid)]) stranger(payload);
    assert.equal(flowOn(lb)(shortHeader(cid))[1], server);
  });

  it('keeps a CID for as long as its flow uses it, and no longer', () => {
    const lb = load(stock({ forward: 'l2', idle_timeout: 30 }));
    const cid = randomBytes(18);
    const { send } = handshake(lb, cid);
    for (let i = 0; i < 4; i++) {
      send(shortHeader(cid));
      lb.age(20);
    }
    assert.equal(flowOn(lb)(shortHeader(cid))[0], 'forward_learned_cid');
    lb.age(31);
    assert.equal(flowOn(lb)(shortHeader(cid))[0], 'forward_hash');
  });

  it('counts the packets after a takeover of a 4-tuple under its flow', () => {
    const lb = load(stock({ forward: 'l2' }));
    const cid = randomBytes(8);
    const { send: first } = handshake(lb, cid);
    const [, server] = first(shortHeader(cid));
    let send;
    do send = flowOn(lb);
    while (send(shortHeader(randomBytes(8)))[1] === server);
    lb.age(3);
    assert.deepEqual(send(shortHeader(cid)), ['forward_learned_cid', server]);
    assert.deepEqual(send(shortHeader(cid)), ['forward_flow', server]);
  });

  it('does not let a runt stand for the CIDs that start like it', () => {
    const lb = load(stock({ forward: 'l2' }));
    const cid = randomBytes(8);
    const { send: first } = handshake(lb, cid);
    const [, server] = first(shortHeader(cid));
    const runt = shortHeader(cid.subarray(0, 1), Buffer.alloc(0));
    let send;
    do send = flowOn(lb);
    while (send(runt)[1] === server);
    send(runt);
    assert.deepEqual(send(shortHeader(cid)), ['forward_learned_cid', server]);
  });

  it('keeps a CID in use while other packets renew its flow', () => {
    const lb = load(stock({ forward: 'l2', idle_timeout: 30 }));
    const cid = randomBytes(8);
    const { send } = handshake(lb, cid);
    for (let i = 0; i < 4; i++) {
      send(shortHeader(cid));
      lb.age(10);
      send(shortHeader(randomBytes(8)));
    }
    assert.equal(flowOn(lb)(shortHeader(cid))[0], 'forward_learned_cid');
  });

  it('keeps a flow whose handshake it missed when a stranger teaches a longer CID', () => {
    const lb = load(stock({ forward: 'l2' }));
    const cid = randomBytes(18);
    const send = flowOn(lb);
    const [[, server]] = [1, 2, 3].map(() => send(shortHeader(cid)));
    let stranger;
    do stranger = flowOn(lb);
    while (stranger(initial({ dcid: randomBytes(8) }))[1] === server);
    stranger(longHeader({ dcid: cid }));
    lb.age(3);
    assert.deepEqual(send(shortHeader(cid)), ['forward_flow', server]);
  });

  it('learns nothing when told not to', () => {
    const lb = load(stock({ forward: 'l2', learn_cids: false }));
    const cid = randomBytes(18);
    handshake(lb, cid).send(shortHeader(cid));
    assert.equal(flowOn(lb)(shortHeader(cid))[0], 'forward_hash');
  });
});
