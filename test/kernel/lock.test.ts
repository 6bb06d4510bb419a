import assert from 'node:assert/strict';
import { chmodSync, chownSync, existsSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { requirePrivateFolder } from '../../src/kernel/lock.js';
import { hostPerTest, script } from './fixture.js';

describe('the lock', () => {
  const lab = hostPerTest();
  const start = (host, body) =>
    script(
      host,
      `import { readFileSync, writeFileSync } from 'node:fs';
       import { setTimeout as sleep } from 'node:timers/promises';
       import { withLock } from './src/kernel/lock.ts';
       ${body}`,
      { COUNTER: join(lab.net.folder, 'counter') },
    );

  it('admits one caller at a time, within a process and across them, and leaves no file', async () => {
    const counter = lab.net.file('counter', '0');
    const body = `
      await withLock(() => { throw new Error(); }).catch(() => console.log('rejected'));
      await Promise.all(Array.from({ length: 30 }, () => withLock(async () => {
        const count = Number(readFileSync(process.env.COUNTER, 'utf8'));
        await sleep(5);
        writeFileSync(process.env.COUNTER, String(count + 1));
      })));`;
    const outcomes = await Promise.all([1, 2, 3].map(() => start(lab.host, body).succeeded()));
    assert.deepEqual(
      outcomes.map(({ stdout }) => stdout),
      Array(3).fill('rejected\n'),
    );
    assert.equal(readFileSync(counter, 'utf8'), '90');
    const namespace = statSync(`/run/netns/${lab.host.namespace}`).ino;
    assert.equal(existsSync(`/run/quiclb-xdp/net-${namespace}.lock`), false);
  });

  it('holds up only its own namespace, without blocking, until the holder is killed', async () => {
    const holder = start(
      lab.host,
      `await withLock(() => { console.log('holding'); return sleep(60_000); });`,
    );
    await holder.line('holding');
    const body = `
      setInterval(() => console.log('tick'), 20).unref();
      console.log(await withLock(() => 'acquired'));`;
    const waiter = start(lab.host, body);
    await start(lab.eth0.peer.host, body).line('acquired');
    await waiter.line('tick', { count: 5 });
    assert.doesNotMatch(waiter.stdout, /acquired/);
    await holder.stop('SIGKILL');
    await waiter.line('acquired');
  });

  it('names the holder after a second, and gives up in the end', async () => {
    const holder = start(
      lab.host,
      `await withLock(() => { console.log('holding'); return sleep(60_000); });`,
    );
    await holder.line('holding');
    const body = `await withLock(() => console.log('acquired'), 1500).catch((error) => console.log(error.message));`;
    const { stdout, stderr } = await start(lab.host, body).succeeded();
    assert.match(
      stderr,
      new RegExp(`^waiting for the lock, which process ${holder.pid} \\(.*node.*\\) holds\n$`),
    );
    assert.match(
      stdout,
      new RegExp(`^gave up after 1.5 s of waiting for the lock, which process ${holder.pid} `),
    );
  });

  it('makes its folder private, and refuses one that others could change', () => {
    const [folder, link] = [join(lab.net.folder, 'locks'), join(lab.net.folder, 'link')];
    requirePrivateFolder(folder);
    assert.equal(statSync(folder).mode & 0o777, 0o700);
    symlinkSync(folder, link);
    assert.throws(() => requirePrivateFolder(link), /only root can change/);
    chmodSync(folder, 0o777);
    assert.throws(() => requirePrivateFolder(folder), /only root can change/);
    chmodSync(folder, 0o700);
    chownSync(folder, 65534, 65534);
    assert.throws(() => requirePrivateFolder(folder), /only root can change/);
  });
});
