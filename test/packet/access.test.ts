import assert from 'node:assert/strict';
import { ACCESS_NODE, SIEVE_SHIFT } from '../../src/compile/access.js';
import { layouts } from '../../src/balancer/layouts.js';
import { restoreConfig } from '../../src/balancer/stored-config.js';
import { addressText, formatEndpoint } from '../../src/config/values/address.js';
import { answer, frame, icmpPacket, shortHeader, udpPacket } from '../../testbed/frames.js';
import { ACK, SYN, tcpPacket } from '../../testbed/tcp-frames.js';
import { SLOWNESS } from '../../testbed/process.js';
import { Random } from '../support/random.js';
import { balancers, cidFor, CLIENT, FAMILIES, fromClient, service, VIP } from './setup.js';

const MODES = ['nat', 'dnat', 'l2', 'ipip', 'gue'];
const BITS = { 4: 32, 6: 128 };
const NETWORK = { 4: [0xc6336400n, 24], 6: [0x20010db8n << 96n, 32] } as const;

const textOf = (address: bigint, family: 4 | 6): string =>
  addressText(Buffer.from(address.toString(16).padStart(BITS[family] / 4, '0'), 'hex'));

describe('allow and deny', function () {
  this.timeout(120_000 * SLOWNESS);
  const load = balancers();
  const isDenied = (lb, source: string, destinationPort = 443): boolean =>
    lb.send(fromClient(shortHeader(cidFor(1)), { source, destinationPort })).outcome === 'drop_denied';

  it('write nodes as the kernel reads them', () => {
    const node = layouts().struct('access_node');
    assert.equal(node.size, ACCESS_NODE.size);
    for (const [name, offset] of Object.entries(ACCESS_NODE.offsets))
      assert.equal(node.offsetOf(name), offset);
    assert.equal(layouts().enum('limit').get('ACCESS_SIEVE_SHIFT'), Number(SIEVE_SHIFT));
  });

  it('decide for each service and family apart', () => {
    const on = (port: number, rules: object): object =>
      service({ forward: 'ipip', listen: [`${VIP[4]}:${port}`, `[${VIP[6]}]:${port}`], ...rules });
    const rules = [
      { deny: CLIENT[4] },
      { allow: CLIENT[4] },
      {},
      { deny: 'all' },
      { allow: 'all', deny: '::/0' },
      { deny: `::ffff:${CLIENT[4]}` },
    ];
    const lb = load(rules.map((each, index) => on(index + 1, each)));
    assert.deepEqual(
      rules.map((_, index) => FAMILIES.filter((family) => isDenied(lb, CLIENT[family], index + 1))),
      [[4], [6], [], [4, 6], [6], [4]],
    );
    assert.deepEqual(restoreConfig(JSON.parse(JSON.stringify(lb.balancer.manifest))), lb.balancer.config);
  });

  it('go by the longest of many nested prefixes, on both sides of every edge', () => {
    const random = new Random('access');
    const bits = (count: number): bigint =>
      BigInt.asUintN(count, BigInt(`0x${random.octets(16).toString('hex')}`));
    const rules = FAMILIES.flatMap((family) => {
      const [network, least] = NETWORK[family];
      const width = BITS[family];
      const starts: bigint[] = [network];
      return Array.from({ length: family === 4 ? 150 : 1500 }, () => {
        // Near an earlier one, at any distance, so that there are clusters within clusters.
        const near = random.pick(starts) ^ bits(random.int(0, width - least));
        const length = random.pick([width, width, family === 6 ? 64 : 31, random.int(least, width)]);
        const size = 1n << BigInt(width - length);
        starts.push(near - (near % size));
        return { family, first: near - (near % size), size, length, denies: random.chance(0.5) };
      });
    });
    const list = (denies: boolean): string[] =>
      rules
        .filter((rule) => rule.denies === denies)
        .map((rule) => `${textOf(rule.first, rule.family)}/${rule.length}`);
    const lb = load(service({ forward: 'l2', allow: list(false), deny: list(true) }));

    for (const { family, first, size } of rules) {
      const [network, least] = NETWORK[family];
      for (const address of [first - 1n, first, first + size - 1n, first + size]) {
        if ((address ^ network) >> BigInt(BITS[family] - least)) continue;
        const [longest] = rules
          .filter(
            (rule) => rule.family === family && rule.first <= address && address - rule.first < rule.size,
          )
          .sort((a, b) => b.length - a.length || Number(b.denies) - Number(a.denies));
        assert.equal(isDenied(lb, textOf(address, family)), longest?.denies ?? true, textOf(address, family));
      }
    }
  });

  it('hold 200,000 prefixes', () => {
    const subnet = (n: number): string => `2001:db8:${(n >> 12).toString(16)}:${(n & 0xfff).toString(16)}`;
    const deny = Array.from({ length: 200_000 }, (_, n) => `${subnet(3 * n)}::/64`);
    const lb = load(service({ forward: 'l2', deny }));
    for (let n = 0; n < 610_000; n += 1013)
      assert.equal(isDenied(lb, `${subnet(n)}::9`), n % 3 === 0 && n < 600_000);
  });

  for (const list of ['deny', 'allow']) {
    it(`know the ends of each prefix and gap, in a long scattered list to ${list}`, () => {
      const random = new Random(list);
      // Each within a /52 of its own, so that none overlap. Those from /52 to /56 span cells of the sieve.
      const prefixes = Array.from({ length: 20_000 }, (_, n) => {
        const length = random.pick([52, 53, 56, 64, 128]);
        const size = 1n << BigInt(128 - length);
        const near = NETWORK[6][0] + (BigInt(2 * n) << 76n) + (BigInt(random.int(0, 2 ** 30)) << 45n);
        return { first: near - (near % size), size, length };
      });
      const texts = prefixes.map(({ first, length }) => `${textOf(first, 6)}/${length}`);
      const lb = load(service({ forward: 'l2', [list]: texts }));
      for (const { first, size } of prefixes
        .slice(1)
        .filter((_, n, all) => n % 37 === 0 || n === all.length - 1)) {
        const inside = [first, first + size / 2n, first + size - 1n];
        const outside = [first - (1n << 75n), first - 1n, first + size, first + size + (1n << 75n)];
        for (const address of [...inside, ...outside]) {
          const text = textOf(address, 6);
          assert.equal(isDenied(lb, text), inside.includes(address) === (list === 'deny'), text);
        }
      }
    });
  }

  it('stop live flows at a reload, in every mode and on the fast path, and let them go on after the next', () => {
    const cases = MODES.flatMap((forward) => FAMILIES.map((family) => ({ forward, family })));
    const services = (rules: object): object[] =>
      cases.map(({ forward, family }, index) => {
        const listen = formatEndpoint({ address: VIP[family], port: index + 1 });
        return service({ forward, listen, protocols: ['quic', 'tcp'], ...rules }, family);
      });
    const lb = load(services({ deny: '192.0.2.3' }));
    const flows = cases.flatMap(({ family }, index) => {
      const datagram = fromClient(shortHeader(cidFor(2)), { destinationPort: index + 1 }, family);
      const segment = (flags: number): Buffer =>
        tcpPacket({ ...datagram, checksum: undefined, flags, sequence: flags });
      lb.run(frame(segment(SYN)));
      return [udpPacket(datagram), segment(ACK)];
    });
    const send = (): string[] =>
      [1, 2, 3].flatMap(() => flows.map((packet) => lb.run(frame(packet)).outcome));
    const before = send();
    assert.ok(before.every((outcome) => outcome.startsWith('forward_')));

    lb.reload({ services: services({ deny: [CLIENT[4], CLIENT[6]] }) });
    // The filter of recent flows may say yes by chance.
    lb.balancer.map('recent_flows').mmap().fill(0xff);
    assert.deepEqual(new Set(send()), new Set(['drop_denied']));
    lb.reload({ services: services({}) });
    assert.deepEqual(send(), before);
  });

  it('keep from the servers the ICMP errors about a denied client, whoever sends them', () => {
    const lb = load(service({ forward: 'l2', deny: [CLIENT[4], '198.51.100.1'] }));
    const outcomeFor = (client: string, router: string): string => {
      const quote = udpPacket(answer(fromClient(Buffer.alloc(40), { source: client }), Buffer.alloc(40)));
      return lb.run(frame(icmpPacket({ source: router, destination: VIP[4] }, 3, 4, 1400, quote))).outcome;
    };
    assert.equal(outcomeFor(CLIENT[4], '198.51.100.2'), 'drop_denied');
    assert.equal(outcomeFor('198.51.100.8', '198.51.100.1'), 'forward_icmp');
  });

  it("leave the host's own traffic and the health probes alone", () => {
    const lb = load(service({ forward: 'l2', deny: 'all' }));
    assert.equal(lb.send(fromClient(Buffer.alloc(40), { destinationPort: 53 })).outcome, 'pass_other');
    const flags = layouts().enum('directive_flag');
    const server = lb.balancer.services[0].servers[0].slot;
    const to = Buffer.of(flags.get('DIRECTIVE_MARK'), flags.get('DIRECTIVE_PROBE'), server, 0, 0, 0);
    assert.equal(lb.inject(fromClient(Buffer.alloc(1200, 0xc0).fill(0, 5)), { to }).outcome, 'forward_probe');
  });
});
