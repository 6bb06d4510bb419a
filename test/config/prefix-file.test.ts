import assert from 'node:assert/strict';
import { BlockList } from 'node:net';
import { toConfJson } from '../../src/config/index.js';
import { Random } from '../support/random.js';
import { inScratchFolder, KEY, parse, problemsOf, save, withService } from './helpers.js';

describe('a file of prefixes, as its writer meant it', () => {
  inScratchFolder();
  const denying = (text: string) => withService({ deny: save('list', text) });
  const read = (text: string) => {
    const { config, warnings } = parse(denying(text));
    return { prefixes: toConfJson(config).services[0].deny.join(' '), warnings: warnings.join() };
  };

  for (const [text, prefixes] of [
    ['198.51.100.0 255.255.255.0', '198.51.100.0/24'],
    ['198.51.100.0/255.255.255.128', '198.51.100.0/25'],
    ['"198.51.100.0","255.255.255.0"\r\n', '198.51.100.0/24'],
    ['198.51.100.0 0.0.0.255\r192.0.2.7 0.0.0.0', '192.0.2.7 198.51.100.0/24'],
    ['192.0.2.7 255.255.255.255 192.0.2.8', '192.0.2.7 192.0.2.8'],
    ['192.0.2.7 192.0.0.0', '192.0.0.0 192.0.2.7'],
    ['224.0.0.0/4 255.255.255.255', '224.0.0.0/4 255.255.255.255'],
    ['# IP\tcount\n198.51.100.7\t12\n198.51.100.8\t30\n192.0.2.4\t4', '192.0.2.4 198.51.100.7 198.51.100.8'],
    ['198.51.100.0/24,24', '198.51.100.0/24'],
    ['198.51.100.0-198.51.100.255', '198.51.100.0/24'],
    ['198.51.100.1 – 198.51.100.4 # a - b', '198.51.100.1 198.51.100.2/31 198.51.100.4'],
    ['2001:db8:: - 2001:db8::ffff', '2001:db8::/112'],
    ['0.0.0.0-255.255.255.255', '0.0.0.0/0'],
    [
      '{"cidr":"198.51.100.0/24","sblid":"SBL1; #2"}\n{"cidr":"2001:db8::/32"}\n{"type":"metadata","records":2}\n',
      '198.51.100.0/24 2001:db8::/32',
    ],
  ]) {
    it(`reads ${JSON.stringify(text)}`, () => assert.deepEqual(read(text), { prefixes, warnings: '' }));
  }

  it("holds in a range what Node's own BlockList does", () => {
    const random = new Random('ranges');
    for (let round = 0; round < 30; round++) {
      const first = random.int(0, 255);
      const ends = [first, random.int(first, 255)].map((host) => `192.0.2.${host}`);
      const [wanted, found] = [new BlockList(), new BlockList()];
      wanted.addRange(ends[0], ends[1]);
      for (const [network, length = 32] of read(ends.join('-'))
        .prefixes.split(' ')
        .map((each) => each.split('/')))
        found.addSubnet(network, Number(length));
      for (let host = 0; host < 256; host++)
        assert.equal(found.check(`192.0.2.${host}`), wanted.check(`192.0.2.${host}`), `${host} in ${ends}`);
    }
  });

  for (const [text, cause] of [
    ['{\n  "prefixes": [\n    "192.0.2.0/24"\n  ]\n}', /is a JSON document/],
    ['["192.0.2.0/24", "198.51.100.0/24"]', /is a JSON document/],
    [`{"key": "${KEY}"}`, /JSON, but not an object with a "cidr"/],
    ['<!doctype html>\n<title>429</title>\n', /is HTML/],
    ['192.0.2.7,botnet,2026-01-01', /other columns/],
    [`192.0.2.7 ${KEY}`, /other columns/],
    ['     12 192.0.2.7', /other columns/],
    ['deny 192.0.2.7;', /other columns/],
    ['198.51.100.0 24\n192.0.2.128 25', /a count, or the size of a network/],
    ['198.51.100.0\t256', /a count, or the size of a network/],
    ['198.51.100.0 255.0.255.0', /gap in its bits/],
    ['0.0.0.0 0.0.0.0', /one address or all/],
    ['192.0.2.9-192.0.2.1', /not a range/],
    ['192.0.2.1-2001:db8::1', /not a range/],
    ['192.0.2.1-9', /not an address/],
  ] as const) {
    it(`says once what is wrong with ${JSON.stringify(text)}`, () => {
      const problems = problemsOf(denying(text));
      assert.deepEqual(
        problems.map(({ line }) => line),
        [1],
      );
      assert.match(problems[0].cause, cause);
      assert.ok(!JSON.stringify(problems).includes(KEY.slice(0, 8)));
    });
  }

  it('warns where the documented reading may not be the one that was meant', () => {
    assert.match(
      read('198.51.100.0,198.51.100.255').warnings,
      /two single addresses. For all of 198.51.100.0\/24/,
    );
    assert.match(read('192.0.2.1;192.0.2.2').warnings, /semicolon starts a comment/);
    assert.match(read('192.0.2.7 255.255.255.0').warnings, /all of 192.0.2.0\/24/);
  });
});
