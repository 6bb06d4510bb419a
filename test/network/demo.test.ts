import assert from 'node:assert/strict';
import { execFileSync, spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { Process, projectRoot, until } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

/** The processes that inherited `mark` in their environment. */
function marked(mark: string): string[] {
  return readdirSync('/proc').filter((pid) => {
    try {
      return /^\d+$/.test(pid) && readFileSync(`/proc/${pid}/environ`, 'latin1').includes(mark);
    } catch {
      return false;
    }
  });
}

describe('scripts/demo.sh', function () {
  this.timeout(180_000);
  let demo: Process, mark: string;

  before(async function () {
    needs(this, 'gtlsclient', 'unshare', 'nsenter', 'bpftool');
    await trixie(this);
  });

  beforeEach(() => {
    mark = randomUUID();
    demo = new Process([`${projectRoot}scripts/demo.sh`, '--no-build'], { env: { DEMO_TEST: mark } });
  });

  afterEach(() => demo?.kill());

  /** Waits for the balancer, and returns a check that all that the demo has made is gone. */
  async function watchRemains(): Promise<() => Promise<void>> {
    await demo.line('== By the hash', { timeoutMs: 90_000 });
    const inside = (folder: string) => readdirSync(`/proc/${demo.pid}/root${folder}`);
    const namespaces = inside('/run/netns');
    const folders = inside('/dev/shm').filter((name) => name.startsWith('quiclb-'));
    const balancer = `--net=/proc/${demo.pid}/root/run/netns/${namespaces.find((name) => name.endsWith('lb-1'))}`;
    const [{ xdp }] = JSON.parse(
      execFileSync('nsenter', [balancer, 'ip', '-j', 'link', 'show', 'eth0'], { encoding: 'utf8' }),
    );
    const isLoaded = () => spawnSync('bpftool', ['prog', 'show', 'id', String(xdp.prog.id)]).status === 0;
    const [, mount] = /^\S+ (\S+) cgroup2 /m.exec(readFileSync('/proc/self/mounts', 'utf8'));
    const cgroups = readdirSync(mount).filter((name) => namespaces.some((each) => name.startsWith(each)));
    assert.deepEqual([namespaces.length, folders.length, cgroups.length, isLoaded()], [6, 1, 2, true]);
    assert.ok(marked(mark).length >= 5);

    return async () => {
      await until(
        () => `processes ${marked(mark)} to end`,
        () => marked(mark).length === 0,
      );
      // A cgroup can go only once it is empty, and nginx's workers do not inherit the mark.
      await until('the cgroups to go', () => !cgroups.some((name) => existsSync(`${mount}/${name}`)));
      await until('the XDP program to go', () => !isLoaded());
      const present = [...readdirSync('/run/netns'), ...readdirSync('/dev/shm')];
      assert.deepEqual(
        [...namespaces, ...folders].filter((name) => present.includes(name)),
        [],
      );
    };
  }

  it('loses migrations by the hash and none with the search, and cleans up', async () => {
    const nothingRemains = await watchRemains();
    const { stdout } = await demo.succeeded();
    assert.match(stdout, /attached.*native/);
    const [hashed, searched] = [...stdout.matchAll(/^(\d+) of 20 downloads arrived intact/gm)].map(([, n]) =>
      Number(n),
    );
    assert.ok(hashed < 20 && searched === 20, stdout);
    assert.match(stdout, /searches_found \d+/);
    await nothingRemains();
  });

  for (const [signal, status] of [
    ['SIGINT', 130],
    ['SIGKILL', null],
  ] as const) {
    it(`leaves nothing behind after ${signal}`, async () => {
      const nothingRemains = await watchRemains();
      process.kill(-demo.pid, signal); // to the whole group, as a terminal does
      assert.equal((await demo.exited).status, status);
      await nothingRemains();
    });
  }
});
