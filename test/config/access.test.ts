import assert from 'node:assert/strict';
import { BlockList } from 'node:net';
import { loadConfig, toConfJson, type Config } from '../../src/config/index.js';
import { summarise } from '../../src/config/write/summary.js';
import { Random } from '../support/random.js';
import {
  assertRefused,
  assertRoundTrip,
  inScratchFolder,
  KEY,
  parse,
  problemsOf,
  save,
  withService,
} from './helpers.js';
import { nginxConf, readNginx } from './nginx-helpers.js';

const rulesOf = (config: Config): { allow?: string[]; deny?: string[] } => {
  const [{ allow, deny }] = toConfJson(config).services as { allow?: string[]; deny?: string[] }[];
  return { ...(allow && { allow }), ...(deny && { deny }) };
};

describe('access rules in conf.json', () => {
  inScratchFolder();

  it('take addresses, prefixes and files, and show in check', () => {
    const lines =
      '\uFEFF# feed\r\n203.0.113.0/24 ; SBL1\r\n\r\n 2001:DB8::/32,192.0.2.3\t::ffff:192.0.2.4\r\n';
    save('blocked.txt', Buffer.from(lines, 'utf16le'));
    const settings = {
      allow: 'all',
      deny: ['blocked.txt', '192.0.2.3', '１９８.51.100.9/24'],
      limit: { new_per_source: '100' },
    };
    const { config, warnings } = parse(withService(settings));
    assert.deepEqual(rulesOf(config), {
      allow: ['0.0.0.0/0', '::/0'],
      deny: ['192.0.2.3', '192.0.2.4', '198.51.100.0/24', '203.0.113.0/24', '2001:db8::/32'],
    });
    assert.match(warnings.join(), /deny\[2\]: .*all of 198.51.100.0\/24/);
    assert.match(
      summarise(config),
      /allow +0.0.0.0\/0, ::\/0;.*\n +deny +5 prefixes \(4 IPv4, 1 IPv6\)\n +limit +100 new/,
    );
    assertRoundTrip(config);
  });

  for (const [settings, field, pattern] of [
    [{ deny: '192.0.2.0/33' }, 'deny', /from 0 to 32/],
    [{ deny: '192.0.2.0/' }, 'deny', /prefix length/],
    [{ deny: '192.0.2.256' }, 'deny', /not an address/],
    [{ deny: '192.0.2.1-192.0.2.9' }, 'deny', /not an address/],
    [{ deny: '192.0.2.01' }, 'deny', /octal/],
    [{ deny: 'host.example' }, 'deny', /cannot be read[^]*Host names/],
    [{ deny: ['192.0.2.1', 7] }, 'deny[1]', /found a number/],
    [{ allow: [] }, 'allow', /empty/],
    [{ limit: { new_per_source: 0 } }, 'limit.new_per_source', /out of range/],
  ] as const) {
    it(`refuse ${JSON.stringify(settings)}`, () =>
      assertRefused(withService(settings), `services[0].${field}`, pattern));
  }

  it("give a file's faults by line, and show nothing of a key", () => {
    save('list', `192.0.2.1\n192.0.2\n${KEY}\n`);
    const problems = problemsOf(withService({ deny: 'list' }));
    assert.deepEqual(
      problems.map(({ line }) => line),
      [2, 3],
    );
    assert.doesNotMatch(JSON.stringify(problems), new RegExp(KEY.slice(0, 8)));
  });

  it('take an empty file as denying nobody, but not as allowing nobody', () => {
    save('empty', '# nothing today\n');
    assert.equal(parse(withService({ deny: 'empty' })).config.services[0].access, undefined);
    assertRefused(withService({ allow: 'empty' }), 'services[0].allow', /nobody could connect/);
  });

  it('refuse more than 200,000', () => {
    const subnet = (n: number): string => `2001:db8:${n >> 12}:${n & 0xfff}::/64`;
    save('long', Array.from({ length: 200_001 }, (_, n) => subnet(n)).join('\n'));
    assertRefused(withService({ deny: 'long' }), 'services[0].deny', /limit of 200,000/);
  }).timeout(30_000);

  it('warn of a family that is left out, and of a prefix in both lists', () => {
    const settings = { listen: ':443', allow: ['192.0.2.0/24', '192.0.2.7'], deny: '192.0.2.7' };
    assert.match(
      parse(withService(settings)).warnings.join(),
      /every IPv6 client is denied.*192.0.2.7 is in "allow" too/,
    );
  });

  it('do not need their files on a server', async () => {
    save('conf.json', withService({ deny: 'missing.txt' }));
    await assert.rejects(loadConfig('conf.json'), /missing.txt/);
    assert.equal((await loadConfig('conf.json', { forServer: true })).config.services.length, 1);
  });
});

describe("nginx's allow and deny", () => {
  const read = async (extra: string, stream = '') =>
    rulesOf(
      (await readNginx(nginxConf({ servers: 'server 192.0.2.21:8443;', file: '', extra, stream }))).config,
    );

  it('are inherited only by a server that has none of its own', async () => {
    assert.deepEqual(await read('', 'deny 192.0.2.1;'), { deny: ['192.0.2.1'] });
    assert.deepEqual(await read('deny 192.0.2.2; deny unix:;', 'deny all;'), { deny: ['192.0.2.2'] });
    assert.deepEqual(await read('allow all;', 'deny all;'), {});
  });

  it('keep their first-match meaning', async () => {
    const random = new Random('nginx');
    const matches = (prefix: string, address: string): boolean => {
      const [network, length = 32] = prefix.split('/');
      const list = new BlockList();
      if (!network.includes(':')) list.addSubnet(network, Number(length));
      return list.check(address);
    };
    for (let round = 0; round < 40; round++) {
      const rules = Array.from({ length: random.int(1, 7) }, () => [
        random.pick(['allow', 'deny']),
        random.chance(0.1) ? 'all' : `192.0.2.${random.int(0, 15)}/${random.int(28, 32)}`,
      ]);
      const { allow, deny } = await read(rules.map((rule) => `${rule.join(' ')};`).join(' '));
      for (let host = 0; host <= 16; host++) {
        const address = `192.0.2.${host}`;
        const longest = (list: string[] = []): number =>
          Math.max(
            -1,
            ...list.filter((each) => matches(each, address)).map((each) => Number(each.split('/')[1] ?? 32)),
          );
        const first = rules.find(([, target]) => target === 'all' || matches(target, address));
        const isDenied = allow ? longest(deny) >= longest(allow) : longest(deny) >= 0;
        assert.equal(isDenied, first?.[0] === 'deny', `${address} under ${rules.join('; ')}`);
      }
    }
  });
});
