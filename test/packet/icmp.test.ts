import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { possibleCpus } from '../../src/kernel/bpf/map.js';
import { familyOf, formatEndpoint } from '../../src/config/values/address.js';
import {
  answer,
  BALANCER_MAC,
  frame,
  icmpPacket,
  parseIp,
  parseUdp,
  ROUTER_MAC,
  shortHeader,
  udpPacket,
  unframe,
} from '../../testbed/frames.js';
import { macOf, OWN_ADDRESS, VERDICTS } from '../../testbed/kernel-balancer.js';
import { balancers, cidFor, FAMILIES, fromClient, serverAddress, service, VIP } from './setup.js';

const ROUTER = { 4: '198.51.100.1', 6: '2001:db8:c::1' };
const HEADERS = { 4: 28, 6: 48 };
const TOO_BIG = { 4: [3, 4], 6: [2, 0] };
const PORT_UNREACHABLE = { 4: [3, 3], 6: [1, 4] };

/** An error from `source` about `datagram`, quoting `quoted` octets of its payload. */
function errorAbout(datagram, source, [type, code], mtu, quoted = 64) {
  const quote = udpPacket(datagram).subarray(0, HEADERS[familyOf(source)] + quoted);
  return icmpPacket({ source, destination: datagram.source }, type, code, mtu, quote);
}

describe('ICMP errors about replies', function () {
  const load = balancers();
  const payload = randomBytes(1300);

  for (const forward of ['l2', 'ipip', 'gue']) {
    it(`reach the flow's server unchanged over ${forward}`, () => {
      const lb = load(service({ forward }, 6));
      for (const family of FAMILIES) {
        for (const n of [1, 2, 3, 4]) {
          const request = fromClient(shortHeader(cidFor(n)), {}, family);
          lb.send(request);
          const error = errorAbout(answer(request, payload), ROUTER[family], TOO_BIG[family], 1300, 301);
          const result = lb.run(frame(error));
          assert.deepEqual([result.outcome, lb.serverOf(result)], ['forward_icmp', serverAddress(6, n)]);
          const unwrap = {
            l2: (packet) => packet,
            ipip: (packet) => parseIp(packet).body,
            gue: (packet) => parseUdp(packet).payload,
          };
          assert.deepEqual(unwrap[forward](unframe(result.frame).packet), error);
        }
      }
    });
  }

  const translated = [
    ...FAMILIES.flatMap((from) => FAMILIES.map((to) => ['nat', from, to])),
    ['dnat', 4, 4],
    ['dnat', 6, 6],
  ];
  for (const [forward, from, to] of translated) {
    it(`are translated from IPv${from} to IPv${to} over ${forward}`, () => {
      const lb = load(service({ forward, listen: formatEndpoint({ address: VIP[from], port: 443 }) }, to));
      const request = fromClient(shortHeader(cidFor(3)), {}, from);
      const asServerSent = answer(parseUdp(unframe(lb.send(request).frame).packet), payload);
      const cases = [
        ...(forward === 'dnat' ? [500, 0] : []).map((quoted) => [TOO_BIG, 1300, 1300, quoted]),
        ...[500, 0, 33].map((quoted) => [PORT_UNREACHABLE, 0, 0, quoted]),
      ];
      for (const [kind, mtu, translatedMtu, quoted] of cases) {
        const result = lb.run(
          frame(errorAbout(answer(request, payload), ROUTER[from], kind[from], mtu, quoted)),
        );
        const expected = errorAbout(
          asServerSent,
          OWN_ADDRESS[to],
          kind[to],
          translatedMtu,
          Math.min(quoted, 64),
        );
        assert.equal(
          result.frame.toString('hex'),
          frame(expected, { to: macOf(serverAddress(to, 3)), from: BALANCER_MAC }).toString('hex'),
        );
      }
    });
  }

  it("never tell a server behind nat of a narrow path, which it would take for every client's", () => {
    for (const to of FAMILIES) {
      const lb = load(service({}, to));
      for (const from of FAMILIES) {
        const request = fromClient(shortHeader(cidFor(1)), {}, from);
        lb.send(request);
        const error = errorAbout(answer(request, payload), ROUTER[from], TOO_BIG[from], 1280);
        assert.equal(lb.run(frame(error)).verdict, 'drop');
      }
    }
  });

  for (const forward of ['nat', 'dnat', 'l2', 'ipip']) {
    it(`reach no server but the sender when one socket has two, over ${forward}`, () => {
      const lb = load(service({ forward, listen: `${VIP[4]}:443` }));
      const request = fromClient(shortHeader(cidFor(1)));
      for (const n of [1, 1, 2, 2]) lb.send({ ...request, payload: shortHeader(cidFor(n), payload) });
      const result = lb.run(frame(errorAbout(answer(request, payload), ROUTER[4], PORT_UNREACHABLE[4], 0)));
      assert.ok(result.verdict === 'drop' || lb.serverOf(result) === serverAddress(4, 2));
    });
  }

  it('are dropped when corrupt, when they quote no NAT flow, or when they claim a path too small for QUIC', () => {
    const lb = load(service({ forward: 'dnat', listen: `${VIP[4]}:443` }));
    const request = fromClient(shortHeader(cidFor(1)));
    const error = (mtu) => frame(errorAbout(answer(request, payload), ROUTER[4], TOO_BIG[4], mtu));
    assert.equal(lb.run(error(1300)).outcome, 'drop_icmp_no_flow');
    lb.send(request);
    assert.equal(lb.run(error(1227)).outcome, 'drop_icmp_ignored');
    assert.equal(lb.run(error(1228)).outcome, 'forward_icmp');
    assert.equal(lb.run(error(1228).fill(1, 36, 38)).outcome, 'drop_malformed');
  });

  it('leave pings and errors about other traffic to the host', () => {
    const lb = load(service());
    for (const family of FAMILIES) {
      const ours = answer(fromClient(payload, {}, family), payload);
      const inputs = [
        errorAbout({ ...ours, sourcePort: 53 }, ROUTER[family], TOO_BIG[family], 1300),
        errorAbout(ours, ROUTER[family], [family === 4 ? 8 : 128, 0], 0),
      ];
      for (const input of inputs.map((packet) => frame(packet))) {
        assert.deepEqual(lb.run(input), { verdict: 'pass', outcome: 'pass_other', frame: input });
      }
    }
  });
});

describe('a packet too large for the way on', function () {
  const load = balancers();
  const ofSize = (size, family) =>
    fromClient(
      shortHeader(cidFor(1), randomBytes(size - HEADERS[family] - 10)),
      { sourcePort: 1234 },
      family,
    );

  const cases = [
    ['ipip', { forward: 'ipip' }, 4, 4, 20],
    ['ipip in IPv6', { forward: 'ipip' }, 6, 6, 40],
    ['gue', { forward: 'gue' }, 6, 4, 28],
    ['l2', { forward: 'l2' }, 4, 4, 0],
    ['nat to IPv6', {}, 4, 6, 20],
    [
      'the PROXY header',
      { proxy_protocol: true },
      4,
      4,
      'PROXY QUICV4 198.51.100.7 203.0.113.10 1234 443\r\n'.length,
    ],
  ];
  for (const [what, settings, family, serverFamily, growth] of cases) {
    it(`earns the client a too-big that allows for ${what}`, () => {
      const lb = load(service(settings, serverFamily), { path: () => ({ mtu: 1400 }) });
      assert.equal(lb.send(ofSize(1400 - growth, family)).frame.length, 14 + 1400);
      const request = ofSize(1401 - growth, family);
      const expected = errorAbout(request, VIP[family], TOO_BIG[family], 1400 - growth);
      assert.deepEqual(lb.send(request), {
        verdict: 'tx',
        outcome: 'drop_too_big',
        frame: frame(expected, { to: ROUTER_MAC, from: BALANCER_MAC }),
      });
    });
  }

  it('earns a server one too, when its reply does not fit, unless nat hides whose path that is', () => {
    const replyOver = (forward) => {
      const lb = load(service({ forward, listen: `${VIP[4]}:443` }), { links: [{ mtu: 1400 }] });
      const seen = parseUdp(unframe(lb.send(fromClient(shortHeader(cidFor(1)))).frame).packet);
      const reply = answer(seen, randomBytes(1472));
      return { reply, result: lb.send(reply) };
    };
    const { reply, result } = replyOver('dnat');
    assert.deepEqual(unframe(result.frame).packet, errorAbout(reply, reply.destination, TOO_BIG[4], 1400));
    const hidden = replyOver('nat').result;
    assert.deepEqual([hidden.verdict, hidden.outcome], ['drop', 'drop_too_big']);
  });

  it('is answered at a limited rate', () => {
    const lb = load(service({ forward: 'ipip' }));
    const input = frame(udpPacket(ofSize(1500, 4)));
    const start = performance.now();
    const verdicts = Array.from(
      { length: 500 },
      () => VERDICTS[lb.balancer.links[0].program.testRun(input).verdict],
    );
    const allowed = possibleCpus() * (51 + performance.now() - start);
    const answered = verdicts.filter((verdict) => verdict === 'tx').length;
    assert.ok(answered >= 50 && answered <= allowed, `${answered} answers, ${allowed} allowed`);
    assert.equal(lb.events().too_big_sent, answered);
  });

  it('is left for the kernel to segment in generic mode, unless it has to be wrapped', () => {
    const host = { links: [{ native: false }] };
    assert.equal(load(service(), host).send(ofSize(3000, 4)).outcome, 'forward_cid');
    assert.equal(load(service({ forward: 'ipip' }), host).send(ofSize(3000, 4)).outcome, 'drop_gso');
  });
});
