import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { loadConfig } from '../../src/config/index.js';
import { stampMisfit } from '../../src/config/service/stamp-fit.js';
import { needs } from '../support/needs.js';
import { FULL, inScratchFolder, IV, KEY, parse, save, withService } from '../config/helpers.js';
import { nginxConf } from '../config/nginx-helpers.js';

const main = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const run = (...args) => spawnSync(process.execPath, [main, ...args], { encoding: 'utf8' });

describe('the command line', () => {
  inScratchFolder();

  it('prints its version and a completion script', () => {
    const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
    assert.equal(run('--version').stdout, `${version}\n`);
    assert.match(run('completion').stdout, /complete .* quiclb-xdp/);
  });

  for (const [args, pattern] of [
    [[], /no command/],
    [['chek'], /Did you mean check/],
    [['check', '--bogus'], /Unknown argument: bogus/],
    [['check', 'a', '-c', 'b'], /mutually exclusive/],
    [['drain'], /no server was given/],
    [['drain', 'web-1', '--timeout', '1m'], /only to --wait/],
    [['retry', 'eth0'], /"eth0" is no Retry mode/],
    [['init', '--listen', '192.0.2.10:443'], /--server is missing/],
    [['init', '--listen', '192.0.2.10', '--server', '192.0.2.21'], /--listen: .*has no port/],
    [['check', '-c'], /Not enough arguments/],
    [['check', '-c', 'a', '-c', 'b'], /--config is given more than once/],
  ]) {
    it(`exits with 2 for "${args.join(' ')}"`, () => {
      const { status, stdout, stderr } = run(...args);
      assert.deepEqual([status, stdout], [2, '']);
      assert.match(stderr, pattern);
    });
  }

  it('gives help that fits 80 columns without breaking a word, also as "help COMMAND"', () => {
    const { status, stdout } = run('help', 'attach');
    assert.equal(status, 0);
    assert.deepEqual(
      stdout.split('\n').filter((line) => line.length > 80),
      [],
    );
    const sentence = 'SIGINT or SIGTERM stops it and leaves forwarding on; SIGHUP reloads the file.';
    assert.ok(
      stdout.replace(/\s+/g, ' ').includes(`and follows changes of the network. ${sentence}`),
      stdout,
    );
  });

  it('ends quietly when its reader has gone', async () => {
    const child = spawn(process.execPath, [main, 'check', '-c', save('conf.json', FULL)]);
    child.stdout.destroy();
    const [stderr, [status]] = await Promise.all([text(child.stderr), once(child, 'exit')]);
    assert.deepEqual([status, stderr], [0, '']);
  });

  describe('check', () => {
    it('summarises without keys or control characters', () => {
      save('conf.json', JSON.stringify(FULL).replace('spare', '\\u001b[2J'));
      const { status, stdout, stderr } = run('check');
      assert.deepEqual([status, stderr], [0, '']);
      assert.match(stdout, /config 1 +ietf, encrypted \(four-pass\), sid_len 3, nonce_len 4\n/);
      assert.match(stdout, /\[2001:db8::22\]:8443 \(\\u001b\[2J\), sid 0:0002 0:00ff, weight 2, backup\n/);
      assert.match(stdout, /valid: 2 services, 4 servers/);
      assert.doesNotMatch(stdout, new RegExp(`${KEY}|${IV}`));
    });

    it('takes the file without -c, and says that YAML is not read', () => {
      const { status, stderr } = run('check', save('site.conf', '# ours\nservices:\n  - listen: ":443"\n'));
      assert.equal(status, 2);
      assert.match(stderr, /site.conf: this looks like YAML, which is not read/);
    });

    it("advises sudo for root's file", async function () {
      needs(this, 'root');
      chmodSync(save('private.json', FULL), 0o600);
      process.seteuid(65_534);
      const loading = loadConfig('private.json');
      process.seteuid(0);
      await assert.rejects(loading, /permission denied.*sudo/s);
    });

    it('puts problems on standard error and exits with 2', () => {
      const { status, stdout, stderr } = run(
        'check',
        '-c',
        save('bad.json', withService({ forward: 'nta', listen: 0 })),
      );
      assert.deepEqual([status, stdout], [2, '']);
      assert.match(
        stderr,
        /^quiclb-xdp: 2 problems in the configuration\nbad.json:1:15: services\[0\].listen: /,
      );
    });
  });

  describe('init', () => {
    it("names the server that the manual's commands use", () => {
      run('init', '-c', 'named.json');
      const cid = run('cid', 'encode', 'web-1', '-c', 'named.json').stdout.trim();
      assert.match(run('cid', 'decode', cid, '-c', 'named.json').stdout, /goes to +web-1/);
    });

    it('writes a private, valid file with a fresh key and the schema', async () => {
      assert.deepEqual([run('init').status, run('init', '-c', 'other.json').status], [0, 0]);
      assert.equal(statSync('conf.json').mode & 0o777, 0o600);
      const [first, second] = await Promise.all([loadConfig(), loadConfig('other.json')]);
      assert.deepEqual(first.warnings, []);
      assert.notDeepEqual(
        first.config.services[0].cidConfigs[0].key,
        second.config.services[0].cidConfigs[0].key,
      );
      const [one, other] = [first, second].map(({ config }) => config.services[0]);
      assert.equal(one.forward, 'join');
      assert.notDeepEqual(one.tunnel.keys, other.tunnel.keys);
      assert.notDeepEqual(one.tunnel.keys[0], one.cidConfigs[0].key);
      assert.ok(existsSync(new URL(JSON.parse(readFileSync('conf.json', 'utf8')).$schema)));
    });

    it('makes the folder, and writes for nginx what stamp can use', async () => {
      const addresses = [
        '--listen',
        '192.0.2.10:443',
        '--server',
        '192.0.2.21:8443',
        '--server',
        '2001:db8::22',
      ];
      const { stdout } = run('init', '-c', 'new/site/conf.json', ...addresses, '--for', 'nginx');
      const { config, warnings } = await loadConfig('new/site/conf.json');
      const [{ servers, cidConfigs }] = config.services;
      assert.deepEqual([warnings, stampMisfit(cidConfigs[0])], [[], undefined]);
      assert.deepEqual(
        servers.map(({ address, port, sids }) => [address, port, sids[0].sid.toString('hex')]),
        [
          ['192.0.2.21', 8443, '0001'],
          ['2001:db8::22', undefined, '0002'],
        ],
      );
      assert.match(
        stdout,
        /quic_bpf on;.*listen 8443 quic reuseport;.*quiclb-xdp join\n.*quiclb-xdp stamp\n.*doctor/s,
      );
      assert.ok(!stdout.includes(config.services[0].tunnel.keys[0].toString('hex')));
    });

    it('writes nat if asked to, which has no key and asks nothing of the servers', async () => {
      const { stdout } = run(
        'init',
        '-c',
        'nat.json',
        '--listen',
        ':443',
        '--server',
        '192.0.2.21',
        '--forward',
        'nat',
      );
      const { config, warnings } = await loadConfig('nat.json');
      assert.deepEqual([warnings, config.services[0].forward], [[], 'nat']);
      assert.match(stdout, /It needs nothing else/);
      assert.doesNotMatch(stdout, /join|key/);
    });

    it('writes a file for which check gives the capacity of a joined server, and no key', () => {
      run('init', '-c', 'joined.json');
      const { stdout } = run('check', 'joined.json');
      assert.match(
        stdout,
        /join to port 6080 with 1 key,.*\ncapacity\n {2}each joined server: 131,072 flows/s,
      );
      assert.doesNotMatch(stdout, /all services|refused|by flow|[\da-f]{32}/);
    });

    it('gives other servers no SID, and writes nothing that check would refuse', async () => {
      run('init', '-c', 'plain.json', '--listen', ':443', '--server', '192.0.2.21,192.0.2.22');
      const { config, warnings } = await loadConfig('plain.json');
      assert.deepEqual([warnings, config.services[0].servers.map(({ sids }) => sids)], [[], [[], []]]);
      const { status } = run(
        'init',
        '-c',
        'twice.json',
        '--listen',
        ':443',
        '--server',
        '192.0.2.21',
        '192.0.2.21',
      );
      assert.deepEqual([status, existsSync('twice.json')], [2, false]);
    });

    it('neither overwrites a file nor follows a link', () => {
      save('conf.json', 'mine');
      symlinkSync('target', 'link');
      assert.deepEqual([run('init').status, run('init', '-c', 'link').status], [2, 2]);
      assert.deepEqual([readFileSync('conf.json', 'utf8'), existsSync('target')], ['mine', false]);
    });
  });

  describe('import', () => {
    it('prints an equal conf.json, and says that it holds keys', async () => {
      const route_ctx = { sid_len: 2, nonce_len: 4, enc_key: KEY, use_hex: true };
      save('lb.json', [{ conf_id: 0, route_mode: 'stream_cipher', route_ctx }]);
      const { status, stdout, stderr } = run('import', save('nginx.conf', nginxConf()));
      assert.equal(status, 0);
      assert.deepEqual(parse(stdout).config, (await loadConfig('nginx.conf')).config);
      assert.match(stderr, /^warning: the output holds keys[^\n]*\n$/);
    });
  });
});
