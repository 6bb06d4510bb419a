import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { execFileSync, spawnSync } from 'node:child_process';
import { needs } from '../support/needs.js';
import { Process, projectRoot, until } from '../support/netns.js';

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

  beforeEach(function () {
    needs(this, 'root', 'ip', 'ethtool', 'openssl', 'unshare', 'nsenter', 'bpftool');
    mark = randomUUID();
    demo = new Process([`${projectRoot}scripts/demo.sh`, '--no-build'], { env: { DEMO_TEST: mark } });
  });

  afterEach(() => demo?.kill());

  /** Waits for the balancer, and returns a check that all that the demo has made is gone. */
  async function watchRemains(): Promise<() => Promise<void>> {
    await demo.line('== Six downloads', { timeoutMs: 90_000 });
    const inside = (folder: string) => readdirSync(`/proc/${demo.pid}/root${folder}`);
    const namespaces = inside('/run/netns');
    const folders = inside('/dev/shm').filter((name) => name.startsWith('quiclb-'));
    const balancer = `--net=/proc/${demo.pid}/root/run/netns/${namespaces.find((name) => name.endsWith('balancer'))}`;
    const [{ xdp }] = JSON.parse(
      execFileSync('nsenter', [balancer, 'ip', '-j', 'link', 'show', 'eth0'], { encoding: 'utf8' }),
    );
    const isLoaded = () => spawnSync('bpftool', ['prog', 'show', 'id', String(xdp.prog.id)]).status === 0;
    assert.deepEqual([namespaces.length, folders.length, isLoaded()], [6, 1, true]);
    assert.ok(marked(mark).length >= 5);

    return async () => {
      await until(
        () => `processes ${marked(mark)} to end`,
        () => marked(mark).length === 0,
      );
      await until('the XDP program to go', () => !isLoaded());
      const present = [...readdirSync('/run/netns'), ...readdirSync('/dev/shm')];
      assert.deepEqual(
        [...namespaces, ...folders].filter((name) => present.includes(name)),
        [],
      );
    };
  }

  it('shows nine migrations, three of them after a Retry, and cleans up', async () => {
    const nothingRemains = await watchRemains();
    const { stdout } = await demo.succeeded();
    assert.match(stdout, /attached.*native/);
    assert.equal(stdout.match(/^192\.0\.2\.101:.* -> 192\.0\.2\.102:.* web-\d, intact$/gm)?.length, 6);
    assert.equal(stdout.match(/^Retry, .* web-\d, intact$/gm)?.length, 3);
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
