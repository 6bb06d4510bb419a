import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { fragment, readFragment, reassemble } from '../../testbed/fragments.js';
import {
  answer,
  frame,
  icmpPacket,
  parseIp,
  parseUdp,
  shortHeader,
  udpPacket,
  unframe,
} from '../../testbed/frames.js';
import { ACK, parseTcp, tcpPacket } from '../../testbed/tcp-frames.js';
import { TcpConnection } from '../support/actors/tcp-connection.js';
import { PATHS, serviceFor, unwrapped } from './paths.js';
import { balancers, cidFor, CLIENT, FAMILIES, fromClient, serverAddress, VIP } from './setup.js';

const NAT = { forward: 'nat', from: 4, to: 4 };
let lastId = 0;

const cut = (packet, size = 1000, id = ++lastId) => fragment(packet, size, id);
const large = (server, fields = {}, family = 4) =>
  fromClient(shortHeader(cidFor(server), randomBytes(2500)), fields, family);
const runAll = (lb, pieces) => pieces.map((piece) => lb.run(frame(piece)));
const outcomesOf = (results) => results.map(({ outcome }) => outcome);

describe('fragments', function () {
  const load = balancers();

  for (const path of PATHS) {
    const { forward, from, to } = path;

    it(`of UDP and TCP arrive whole, from ${path.name} and back`, () => {
      const lb = load(serviceFor(path), { links: [{ unfinishedChecksums: true }] });
      const toServer = (packet, server) => {
        const results = runAll(lb, cut(packet));
        assert.deepEqual(
          results.map((each) => lb.serverOf(each)),
          [server, server, server],
        );
        return reassemble(results.map((each) => unwrapped(forward, each)));
      };
      const toClient = (packet) => {
        const results = runAll(lb, cut(packet));
        assert.deepEqual(outcomesOf(results), Array(3).fill('forward_reply'));
        return reassemble(results.map((each) => unframe(each.frame).packet));
      };
      const payload = randomBytes(2501);
      const ends = ({ source, sourcePort, destination, destinationPort, payload }) => [
        source,
        sourcePort,
        destination,
        destinationPort,
        payload,
      ];

      const request = large(3, {}, from);
      const seen = parseUdp(toServer(udpPacket(request), serverAddress(to, 3)));
      assert.deepEqual(
        ends(seen),
        ends({
          ...parseUdp(unwrapped(forward, lb.send({ ...request, payload: shortHeader(cidFor(3)) }))),
          payload: request.payload,
        }),
      );

      const connection = new TcpConnection(lb, from).open();
      const client = { ...request, sourcePort: connection.sourcePort };
      const segment = tcpPacket({ ...client, flags: ACK, sequence: connection.sequence, payload });
      assert.deepEqual(
        ends(parseTcp(toServer(segment, connection.server))),
        ends({ ...connection.seen, payload }),
      );

      if (!forward.endsWith('nat')) return;
      assert.deepEqual(
        ends(parseUdp(toClient(udpPacket(answer(seen, payload))))),
        ends(answer(request, payload)),
      );
      const reply = tcpPacket(connection.replySegment(ACK, { payload }));
      assert.deepEqual(ends(parseTcp(toClient(reply))), ends(answer(client, payload)));
    });
  }

  it('of interleaved datagrams keep apart, though their senders chose the same id', () => {
    const lb = load(serviceFor(NAT));
    const requests = [large(1), large(2), large(1, { source: '198.51.100.8' })];
    const datagrams = requests.map((each, n) => cut(udpPacket(each), 1000, n === 1 ? 8 : 7));
    const rounds = [0, 2, 1].map((index) =>
      runAll(
        lb,
        datagrams.map((pieces) => pieces[index]),
      ),
    );
    for (const round of rounds)
      assert.deepEqual(
        round.map((each) => lb.serverOf(each)),
        [1, 2, 1].map((n) => serverAddress(4, n)),
      );
    const sent = requests.map((_, n) => rounds.map((round) => unframe(round[n].frame).packet));
    assert.deepEqual(
      sent.map((pieces) => parseUdp(reassemble(pieces)).payload),
      requests.map(({ payload }) => payload),
    );
    assert.notEqual(readFragment(sent[0][0]).datagram, readFragment(sent[2][0]).datagram);
  });

  it("that always overtake their first arrive at a client's second try", () => {
    const lb = load(serviceFor(NAT));
    const request = large(2);
    const [first, second] = [1, 2].map(() => runAll(lb, cut(udpPacket(request)).reverse()));
    assert.deepEqual(outcomesOf(first), ['pass_other', 'pass_other', 'forward_cid']);
    assert.deepEqual(
      parseUdp(reassemble(second.map((each) => unframe(each.frame).packet))).payload,
      request.payload,
    );
  });

  it("of a reply never go to the client of an earlier one, even with that one's id", () => {
    const lb = load(serviceFor(NAT));
    const [one, other] = ['198.51.100.8', '198.51.100.9'].map((source) => {
      const seen = parseUdp(unframe(lb.send(fromClient(shortHeader(cidFor(1)), { source })).frame).packet);
      return udpPacket(answer(seen, randomBytes(1500)));
    });
    assert.deepEqual(outcomesOf(runAll(lb, cut(one, 1000, 5))), ['forward_reply', 'forward_reply']);
    for (const id of [5, 6]) assert.equal(lb.run(frame(cut(other, 1000, id)[1])).outcome, 'pass_other');
  });

  it('for the host pass untouched, though the same sender uses a service on that address', () => {
    for (const family of FAMILIES) {
      const lb = load(serviceFor({ ...NAT, from: family }));
      const [first, ...rest] = cut(udpPacket(large(1, { destinationPort: 500 }, family))).map((each) =>
        frame(each),
      );
      for (const input of [first, ...rest]) {
        assert.deepEqual(lb.run(input), { verdict: 'pass', outcome: 'pass_other', frame: input });
        runAll(lb, cut(udpPacket(large(1, {}, family))));
      }
    }
  });

  it('are all dropped where the first is', () => {
    const cases = [
      [serviceFor(NAT, { deny: CLIENT[4] }), {}, 'drop_denied'],
      [serviceFor(NAT, { proxy_protocol: true }), {}, 'drop_fragment'],
      [serviceFor({ ...NAT, to: 6 }), { checksum: 'none' }, 'drop_fragment'],
    ];
    for (const [service, fields, outcome] of cases) {
      const results = runAll(load(service), cut(udpPacket(large(1, fields))));
      assert.deepEqual(outcomesOf(results), [outcome, 'drop_fragment', 'drop_fragment']);
    }
  });

  it('are dropped if the first ends within the TCP header', () => {
    const segment = tcpPacket({ ...large(1), flags: ACK, sequence: 1 });
    assert.equal(load(serviceFor(NAT)).run(frame(cut(segment, 16)[0])).outcome, 'drop_fragment');
  });

  it('that do not fit the next link earn their sender a too-big, a server behind nat too', () => {
    const lb = load(serviceFor({ ...NAT, from: 6 }));
    const seen = parseUdp(unframe(lb.send(fromClient(shortHeader(cidFor(1)), {}, 6)).frame).packet);
    const [first] = cut(udpPacket(answer(seen, randomBytes(3000))), 1480);
    const { destination, body } = parseIp(unframe(lb.run(frame(first)).frame).packet);
    assert.deepEqual(
      [destination, body[0], body[1], body.readUInt32BE(4)],
      [serverAddress(4, 1), 3, 4, 1472],
    );
  });

  it("quoted by a router's error lead it to their server", () => {
    for (const forward of ['dnat', 'l2']) {
      const lb = load(serviceFor({ forward, from: 6, to: 6 }));
      const request = fromClient(shortHeader(cidFor(4)), {}, 6);
      lb.send(request);
      const [first, later] = cut(udpPacket(answer(request, randomBytes(2000))), 1448).map((piece) =>
        lb.run(
          frame(
            icmpPacket({ source: '2001:db8:c::1', destination: VIP[6] }, 2, 0, 1280, piece.subarray(0, 500)),
          ),
        ),
      );
      assert.deepEqual([lb.serverOf(first), later.outcome], [serverAddress(6, 4), 'pass_other']);
    }
  });

  it('still pass after a flood of first fragments has filled the table', () => {
    const lb = load(serviceFor({ ...NAT, forward: 'l2' }));
    const input = frame(cut(udpPacket(large(1)), 64)[0]);
    for (let id = 0; id < 40_000; id++) {
      input.writeUInt16BE(id, 18);
      lb.balancer.links[0].program.testRun(input);
    }
    lb.reload({ services: [serviceFor({ ...NAT, forward: 'l2' })] });
    const results = runAll(lb, cut(udpPacket(large(2, { source: '198.51.100.8' }))));
    assert.deepEqual(
      results.map((each) => lb.serverOf(each)),
      Array(3).fill(serverAddress(4, 2)),
    );
  });
});
