import assert from 'node:assert/strict';
import { truncateSync } from 'node:fs';
import { resolve } from 'node:path';
import { loadOnServer } from '../../src/cli/shared.js';
import { loadConfig } from '../../src/config/index.js';
import { FULL, hex, inScratchFolder, IV, KEY, parse, save, serviceOf, withService } from './helpers.js';

describe('conf.json as people save it', () => {
  inScratchFolder();
  const clean = JSON.stringify(FULL, null, 2).replace('"web"', '"支付 веб"');
  const utf16 = (text) => Buffer.from(text, 'utf16le');

  for (const [form, content] of Object.entries({
    'a byte-order mark': `\ufeff${clean}`,
    'UTF-16LE': utf16(`\ufeff${clean}`),
    'UTF-16BE': utf16(`\ufeff${clean}`).swap16(),
    'UTF-16LE without a byte-order mark': utf16(clean),
    'UTF-16BE without a byte-order mark': utf16(clean).swap16(),
    CRLF: clean.replaceAll('\n', '\r\n'),
    comments: `// top\n${clean.replace('"services"', '/* here */ "services"')} // end`,
    'a comment in a legacy code page': Buffer.concat([
      Buffer.from('// caf\xe9\n', 'latin1'),
      Buffer.from(clean),
    ]),
    'trailing commas': clean.replace(/\n *[}\]]/g, ',$&'),
    'upper case throughout': clean
      .toUpperCase()
      .replace(/ВЕБ|SPARE|TRUE|FALSE/g, (kept) => kept.toLowerCase()),
    'hex with 0x': clean.replaceAll(`"${KEY}`, `"0x${KEY}`).replace('"0001"', '"0X0001"'),
    'hex with colons': clean
      .replaceAll(`"${KEY}"`, `"${KEY.match(/../g).join(':')}"`)
      .replace('ed793a', 'ED:79:3A'),
    'numbers and booleans as strings': clean.replace(/: ([\d.]+|true|false)/g, ': "$1"'),
    'spaces around keys and values': clean.replace(/"([^"]*)"/g, '" $1\u00a0"'),
    'full-width letters and colons': clean.replace('"gue"', '"ｇｕｅ"').replace('21:8443', '21：8443'),
    'long IPv6 addresses': clean.replace('2001:db8::10', '2001:0db8:0:0:0:0:0:0010'),
  })) {
    it(`reads ${form}`, async () => {
      assert.notEqual(content, clean);
      assert.deepEqual((await loadConfig(save('conf.json', content))).config, parse(clean).config);
    });
  }

  it('reads times in any unit, and a bare port', () => {
    for (const idle_timeout of [90, '90', '90 s', '1.5m', '1m 30s', '90000ms']) {
      assert.equal(serviceOf({ idle_timeout }).idleTimeoutMs, 90_000);
    }
    for (const listen of [443, '443', '*:443']) assert.equal(serviceOf({ listen }).name, ':443');
  });

  it('refuses a name in a legacy code page rather than guess', async () => {
    save('conf.json', Buffer.from(JSON.stringify(withService({ name: 'caf\xe9' })), 'latin1'));
    await assert.rejects(loadConfig(), /conf.json:1:\d+: services\[0\].name: this text is not valid UTF-8/);
  });

  it('finds ./conf.json, and tells its kind by content', async () => {
    save('conf.json', withService());
    assert.equal((await loadConfig()).path, resolve('conf.json'));
    assert.equal((await loadConfig(save('nginx.conf', withService()))).config.services.length, 1);
  });

  it('explains a file that cannot be read', async () => {
    await assert.rejects(loadConfig('absent.json'), /absent.json: cannot read the file: no such file/);
    await assert.rejects(loadConfig('.'), /it is a folder/);
    truncateSync(save('huge.json', '{'), 16 * 2 ** 20 + 1);
    await assert.rejects(loadConfig('huge.json'), /limit of 16 MiB/);
  });
});

describe('key files', () => {
  inScratchFolder();
  const load = (key) =>
    loadConfig(
      save(
        'etc/conf.json',
        withService({
          cid_configs: [{ conf_id: 0, sid_len: 1, nonce_len: 4, ...key }],
          servers: [{ address: '192.0.2.21', sid: '01' }],
        }),
      ),
    );

  it('hold hex or raw octets, and lie relative to the configuration', async () => {
    for (const content of [
      `${KEY}\n`,
      `\ufeff0x${KEY.toUpperCase()}\r\n`,
      Buffer.from(`\ufeff${KEY}`, 'utf16le'),
      Buffer.from(KEY, 'utf16le'),
      hex(KEY),
    ]) {
      save('etc/keys/cid', content);
      const { config, warnings } = await load({ key_file: 'keys/cid' });
      assert.deepEqual([config.services[0].cidConfigs[0].key, warnings], [hex(KEY), []]);
    }
  });

  it('serve Retry, where a host key is the whole file', async () => {
    const retryOf = async (retry) =>
      (await loadConfig(save('conf.json', withService({ forward: 'l2', retry })))).config.services[0].retry
        .token;
    const { keys } = await retryOf({ keys: [{ seq: 1, key_file: save('k', KEY), iv_file: save('iv', IV) }] });
    assert.deepEqual(keys, [{ seq: 1, key: hex(KEY), iv: hex(IV) }]);
    const { hostKeys } = await retryOf({
      token_format: 'nginx',
      host_key_file: [save('new', `${KEY}\n`), 'iv'],
    });
    assert.deepEqual(hostKeys, [Buffer.from(`${KEY}\n`), Buffer.from(IV)]);
  });

  it('give each nginx a host key of its own, with a warning where two share one', async () => {
    const [first, second, copy] = [save('1.key', KEY), save('2.key', IV), save('copy.key', KEY)];
    const loadWith = (files: (string | undefined)[], shared?: string) => {
      const servers = files.map((host_key_file, i) => ({ address: `192.0.2.2${i}`, host_key_file }));
      const retry = { token_format: 'nginx', host_key_file: shared };
      return loadConfig(save('conf.json', { services: [{ listen: '192.0.2.10:443', servers, retry }] }));
    };
    const { config, warnings } = await loadWith([first, second]);
    assert.deepEqual(
      config.services[0].servers.map(({ hostKey }) => hostKey),
      [Buffer.from(KEY), Buffer.from(IV)],
    );
    assert.deepEqual(warnings, []);
    assert.deepEqual((await loadWith([first, undefined], second)).warnings, []);
    for (const sharing of [await loadWith([first, copy]), await loadWith([undefined, undefined], first)])
      assert.match(
        sharing.warnings.join(),
        /"192.0.2.20" shares its host key with 1 other server.*host_key_file/,
      );
  });

  it("for Retry are not needed by a server's commands", async () => {
    const servers = [{ address: '192.0.2.21', host_key_file: 'absent.key' }];
    const path = save('conf.json', withService({ servers, retry: { token_format: 'nginx' } }));
    await assert.rejects(loadConfig(path), /absent.key/);
    assert.equal((await loadOnServer(path)).config.services[0].servers.length, 1);
  });

  it('are refused when absent, short or doubled', async () => {
    await assert.rejects(load({ key_file: 'key' }), /key_file: cannot read ".*etc\/key": no such file/);
    save('etc/key', KEY.slice(0, 16));
    await assert.rejects(load({ key_file: 'key' }), /neither 32 hex digits nor 16 raw octets/);
    save('etc/key', KEY);
    await assert.rejects(load({ key_file: 'key', key: KEY }), /both key and key_file/);
  });

  it('draw a warning when others can read them', async () => {
    save('etc/key', KEY, 0o644);
    assert.match((await load({ key_file: 'key' })).warnings.join(), /etc\/key" holds a key, and every user/);
    assert.match(
      (await loadConfig(save('a.json', FULL, 0o644))).warnings.join(),
      /^a.json: this file holds a key/,
    );
    assert.deepEqual((await loadConfig(save('b.json', FULL, 0o640))).warnings, []);
    assert.deepEqual((await loadConfig(save('c.json', withService(), 0o644))).warnings, []);
  });
});
