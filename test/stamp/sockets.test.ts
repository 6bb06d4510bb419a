// What getsockopt answers on a stamped host, and what the command refuses.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { appendFileSync, closeSync, constants, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { loadConfig } from '../../src/config/index.js';
import { cookieAsAnswered } from '../../src/kernel/sockets/reuseport.js';
import { decodeCid } from '../../src/quic/cid/index.js';
import { withListeners } from '../../src/server/stamp/nginx.js';
import { Cgroup } from '../../testbed/cgroup.js';
import { cli, Network, projectRoot, until, type Host } from '../../testbed/netns.js';
import { createSite, download, listening, PEER_TOOLS } from '../../testbed/peers.js';
import { type Nginx, stamp } from '../../testbed/trixie.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

const ADDRESS = '192.0.2.21';
const SETTINGS = { address: '0.0.0.0', workers: 4, main: 'quic_bpf on;' };
const MODEL = { sid_len: 2, nonce_len: 5, key: randomBytes(16).toString('hex') };

// Prints what a process gets for some options: its sockets' cookies, a value of two pages, and a failure.
const ASK = `
  import { createRequire } from 'node:module';
  const libc = createRequire('${projectRoot}')('koffi').load('libc.so.6');
  const getsockopt = libc.func('int getsockopt(int, int, int, void *, void *)');
  function ask(fd, name, room) {
    const [value, length] = [Buffer.alloc(room, 0xee), Uint32Array.of(room)];
    return { result: getsockopt(fd, 1, name, value, length), length: length[0], value: value.toString('hex') };
  }
  const cookies = [[2, 443], [1, 443], [2, 444]].map(([type, port]) => {
    const fd = libc.func('int socket(int, int, int)')(2, type, 0);
    const name = Buffer.from([2, 0, port >> 8, port & 255, ...Array(12).fill(0)]);
    libc.func('int bind(int, void *, int)')(fd, name, 16);
    return new Set([8, 8, 8, 16].map((room) => ask(fd, 57, room).value.slice(0, 16))).size;
  });
  process.setgroups(Array.from({ length: 2000 }, (_, n) => n + 1));
  const pair = new Int32Array(2);
  libc.func('int socketpair(int, int, int, void *)')(1, 1, 0, pair);
  console.log(JSON.stringify({ cookies, groups: [10000, 64].map((room) => ask(pair[0], 59, room)) }));`;

describe('stamp', function () {
  this.timeout(120_000);
  let net: Network, host: Host, nginx: Nginx, debian, site;

  before(async function () {
    needs(this, ...PEER_TOOLS, 'unshare', 'nsenter');
    debian = await trixie(this);
    net = new Network();
    host = addHost('web');
    site = createSite(net, 1000);
    nginx = await debian.startNginx(host, site, SETTINGS);
  });
  after(() => net?.close());

  function addHost(name: string): Host {
    const added = net.host(name);
    added.ip(`address add ${ADDRESS}/32 dev lo`);
    return added;
  }

  function conf(cidConfig, fields = {}): string {
    const servers = [{ name: 'web', address: ADDRESS, sid: 'a5'.repeat(cidConfig.sid_len) }];
    const service = {
      listen: '192.0.2.10:443',
      cid_configs: [{ conf_id: 2, ...cidConfig }],
      servers,
      ...fields,
    };
    return net.file('conf.json', { services: [service] });
  }

  /** What nginx would get, `count` times for each of its sockets. */
  function answers(count: number, on = host): Buffer[] {
    const ask = (fd: number) => Buffer.from(cookieAsAnswered(fd).toString(16).padStart(16, '0'), 'hex');
    return on.enter(() =>
      withListeners(
        ({ port }) => port === 443,
        ([{ sockets }]) => sockets.flatMap(({ fd }) => Array.from({ length: count }, () => ask(fd))),
      ),
    );
  }

  async function assertNamesServer(file: string, stamps: Buffer[]): Promise<void> {
    const [{ cidConfigs, servers }] = (await loadConfig(file)).config.services;
    assert.notEqual(stamps.length, 0);
    for (const each of stamps) assert.deepEqual(decodeCid(cidConfigs, each).sid, servers[0].sids[0].sid);
  }

  const migrations = (on = host) =>
    Promise.all(
      Array.from({ length: 6 }, () =>
        download(on, site, { address: ADDRESS, args: ['--change-local-addr=100ms', '--delay-stream=200ms'] }),
      ),
    );

  for (const [sid_len, nonce_len, isEncrypted] of [
    [1, 4, true],
    [2, 4, true],
    [3, 4, true],
    [1, 6, false],
  ] as const) {
    it(`issues and steers ${isEncrypted ? 'encrypted' : 'clear'} CIDs of ${sid_len} + ${nonce_len} octets`, async () => {
      const file = conf({ sid_len, nonce_len, key: isEncrypted ? MODEL.key : undefined });
      await stamp(host, nginx, '-c', file);
      const stamps = answers(100);
      await assertNamesServer(file, stamps);
      // No octet after the first, or after a clear SID, counts or stands still.
      for (let at = isEncrypted ? 1 : 1 + sid_len; at < 8; at++) {
        assert.ok(new Set(stamps.map((each) => each[at])).size > 150, `octet ${at}`);
      }
      await migrations();
    });
  }

  it('repeats no nonce, across blocks, sockets and runs', async () => {
    const file = conf(MODEL);
    await stamp(host, nginx, '-c', file);
    const stamps = answers(17_000);
    await stamp(host, nginx, '-c', file);
    stamps.push(...answers(1000));
    assert.equal(new Set(stamps.map((each) => each.toString('hex'))).size, 4 * 18_000);
    await assertNamesServer(file, stamps.slice(16_000, 17_000));
  });

  it('leaves other sockets and options of its cgroup alone, also the same port in another namespace', async () => {
    await stamp(host, nginx, '-c', conf(MODEL));
    const other = addHost('other');
    const argv = [`--net=/run/netns/${other.namespace}`, process.execPath, '--input-type=module', '-e', ASK];
    const inside = JSON.parse((await nginx.cgroup.spawn('nsenter', argv).succeeded()).stdout);
    const outside = JSON.parse((await host.run('nsenter', argv)).stdout);
    assert.deepEqual(
      outside.groups.map(({ result, length }) => [result, length]),
      [
        [0, 8000],
        [-1, 8000],
      ],
    );
    assert.deepEqual(inside, { cookies: [1, 1, 1], groups: outside.groups });
    await migrations();
  });

  it('stamps one worker without reuseport, and removes all of itself', async () => {
    const single = addHost('single');
    const server = await debian.startNginx(single, site, {
      address: '127.0.0.1',
      port: 444,
      server: 'listen 443 quic;',
    });
    const file = conf(MODEL);
    assert.match((await stamp(single, server, '-c', file)).stderr, /no "reuseport"/);
    await assertNamesServer(file, answers(3, single));
    await migrations(single);
    await cli(single, 'stamp', '--remove', '--now').succeeded();
    assert.equal(new Set(answers(3, single).map((each) => each.toString('hex'))).size, 1);
    assert.match((await cli(single, 'stamp', '--status').exited).stderr, /no such nginx is stamped/);
  });

  it("makes room in nginx's map when old workers linger through four reloads", async () => {
    const crowded = addHost('crowded');
    const server = await debian.startNginx(crowded, site, { address: '0.0.0.0', main: 'quic_bpf on;' });
    await stamp(crowded, server, '-c', conf(MODEL));
    for (let count = 1; count <= 4; count++) {
      const [, worker] = /(\d+)$/.exec(await server.line('start worker process ', { count }));
      process.kill(Number(worker), 'SIGSTOP');
      server.signal('SIGHUP');
      await server.line('start worker process ', { count: count + 1 });
    }
    assert.match((await cli(crowded, 'stamp', '--status').exited).stderr, /1 new socket .* run stamp again/);
    await stamp(crowded, server, '-c', conf(MODEL));
    await migrations(crowded);
  });

  it('waits for a reload that is slow to read its configuration', async () => {
    const slow = addHost('slow');
    const server = await debian.startNginx(slow, site, { address: '0.0.0.0', main: 'quic_bpf on;' });
    await stamp(slow, server, '-c', conf(MODEL));
    const reload = async (count: number) => {
      const [, worker] = /(\d+)$/.exec(await server.line('start worker process ', { count }));
      process.kill(Number(worker), 'SIGSTOP');
      server.signal('SIGHUP');
    };
    for (const count of [1, 2, 3]) await reload(count);
    await server.line('start worker process ', { count: 4 });

    // nginx waits for the pipe to be opened.
    const pipe = join(net.folder, 'slow.conf');
    slow.exec('mkfifo', pipe);
    appendFileSync(server.configFile, `include ${pipe};`);
    await reload(4);
    const command = cli(slow, 'stamp', '-c', conf(MODEL));
    await Promise.race([command.exited, sleep(1500)]);
    closeSync(openSync(pipe, constants.O_WRONLY | constants.O_NONBLOCK));
    await command.succeeded();
    await server.line('start worker process ', { count: 5 });
    await migrations(slow);
  });

  it('steers to no socket that an upgrade in place has left unread', async () => {
    const upgraded = addHost('upgraded');
    const server = await debian.startNginx(upgraded, site, { ...SETTINGS, workers: 2, daemon: true });
    let master = Number(/(\d+)#/.exec(await server.line('start worker processes'))[1]);
    // `stamp` finds the cgroup by itself, and must never find one of the machine's.
    assert.ok(readFileSync(`/proc/${master}/cgroup`, 'utf8').includes(`0::${server.cgroup.name}\n`));
    await cli(upgraded, 'stamp', '-c', conf(MODEL)).succeeded();
    const processes = () => readFileSync(`${server.cgroup.folder}/cgroup.procs`, 'utf8').trim().split('\n');
    const generationRunsAlone = async (count: number, endOld?: () => void) => {
      await server.line('start worker process ', { count: 2 * count });
      endOld?.();
      await until('the old workers to end', () => processes().length === 3);
    };
    for (let count = 1; count <= 3; count++) {
      process.kill(master, 'SIGUSR2');
      const [, next] = /(\d+)$/.exec(await server.line('start new binary process', { count }));
      await generationRunsAlone(count + 1, () => process.kill(master, 'SIGQUIT'));
      master = Number(next);
    }
    process.kill(master, 'SIGHUP');
    await generationRunsAlone(5);

    assert.match((await cli(upgraded, 'stamp', '-c', conf(MODEL)).succeeded()).stdout, /stamping 2 sockets/);
    await migrations(upgraded);
  });

  it('takes its IDs from the addresses of a dual-stack host', async () => {
    const both = addHost('both');
    both.ip('address add 2001:db8::a1b2/128 dev lo nodad');
    const server = await debian.startNginx(both, site, {
      ...SETTINGS,
      server: 'listen [::]:443 quic reuseport;',
    });
    const servers = [{ address: 'web.example.com', sid: 'address' }];
    const sidsIn = async (forward: string) => {
      await stamp(both, server, '-c', conf(MODEL, { servers, forward }));
      const { stdout } = await cli(both, 'stamp', '--status', '--json').succeeded();
      return Object.fromEntries(JSON.parse(stdout).listeners.map(({ listen, sid }) => [listen, sid]));
    };
    assert.deepEqual(await sidsIn('nat'), { '0.0.0.0:443': '0215', '[::]:443': 'a1b2' });
    await migrations(both);
    assert.deepEqual(await sidsIn('l2'), { '0.0.0.0:443': '0215', '[::]:443': '0215' });
  });

  it('serves two nginx of one cgroup on one address, in two namespaces, while they reload', async () => {
    await stamp(host, nginx, '-c', conf(MODEL));
    const twin = addHost('twin');
    const twins = await debian.startNginx(twin, site, { ...SETTINGS, cgroup: nginx.cgroup });
    const twinConfig = { ...MODEL, key: randomBytes(16).toString('hex') };
    await stamp(twin, twins, '-c', conf(twinConfig));
    for (const server of [nginx, twins]) {
      server.signal('SIGHUP');
      await server.line('gracefully shutting down', { count: 4 });
    }
    await Promise.all([migrations(), migrations(twin)]);
    // Only a socket that has had a connection is known to be of its namespace.
    await assertNamesServer(
      conf(MODEL),
      answers(1).filter(([first]) => first),
    );
    await assertNamesServer(
      conf(twinConfig),
      answers(1, twin).filter(([first]) => first),
    );
  });

  describe('refuses, and leaves the earlier run in effect:', () => {
    before(() => stamp(host, nginx, '-c', conf(MODEL)));
    afterEach(async () => {
      await assertNamesServer(conf(MODEL), answers(1));
    });

    async function assertRefused(command, status: number, message: RegExp): Promise<void> {
      const outcome = await command.exited;
      assert.match(outcome.stderr, message);
      assert.equal(outcome.status, status);
    }
    const otherKey = () => conf({ ...MODEL, key: randomBytes(16).toString('hex') });

    it('a config that does not fit, as check explains too', async () => {
      const file = conf({ ...MODEL, nonce_len: 8 });
      const reason = /take 11 octets, and nginx leaves 8[^]*"sid_len": 2, "nonce_len": 5/;
      await assertRefused(cli(host, 'stamp', '-c', file), 2, reason);
      assert.match((await cli(host, 'check', '-c', file).succeeded()).stdout, reason);
    });

    it("a cgroup that is not the sockets'", async () => {
      const { folder } = new Cgroup(host);
      await assertRefused(
        cli(host, 'stamp', '-c', otherKey(), '--cgroup', folder),
        1,
        /were not opened in the cgroup/,
      );
      await assertRefused(
        cli(host, 'stamp', '-c', otherKey(), '--cgroup', `${folder}/no`),
        2,
        /there is no cgroup/,
      );
    });

    it('a host without cgroup v2', async () => {
      // As the first process of a namespace, the command has no parent that sees the mount.
      const argv = ['--pid', '--fork', '--mount-proc', process.execPath, `${projectRoot}dist/cli/main.js`];
      await assertRefused(host.spawn('unshare', [...argv, 'stamp', '-c', otherKey()]), 1, /no cgroup v2/);
    });

    it('a server that never asks for its cookie', async () => {
      const server = new Cgroup(host).spawn('gtlsserver', [
        '--quiet',
        ADDRESS,
        '445',
        site.keyFile,
        site.certFile,
      ]);
      await listening(host, server, 445);
      const command = cli(host, 'stamp', '-c', otherKey(), '--listen', ':445');
      await assertRefused(
        command,
        1,
        /"gtlsserver"\) never asks for its socket's cookie[^]*Run it without stamp/,
      );
    });
  });
});
