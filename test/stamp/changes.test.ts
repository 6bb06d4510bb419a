// What clients see while stamp is applied, run again and removed, and while nginx reloads.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { currentNamespace } from '../../src/kernel/sockets/owners.js';
import { Stamper } from '../../src/server/stamp/stamper.js';
import { Cgroup } from '../../testbed/cgroup.js';
import { Lab } from '../../testbed/lab.js';
import { cli } from '../../testbed/netns.js';
import {
  attachAll,
  configure,
  downloads,
  FOR_NGINX,
  newCidConfig,
  newPool,
  stampAll,
  startNginxes,
  type Pool,
} from '../../testbed/nginx-pool.js';
import { createSite } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { STAMP_TOOLS } from './migrations.js';
import { MIGRATE_LATER, whileOpen } from './open-connections.js';

const COUNT = 12;

describe('stamp on a live nginx', function () {
  this.timeout(120_000);
  let lab: Lab, pool: Pool;

  before(async function () {
    needs(this, ...STAMP_TOOLS);
    lab = new Lab(FOR_NGINX);
    pool = newPool(lab, await trixie(this));
    await Promise.all([startNginxes(pool), attachAll(lab)]);
  });
  after(() => lab?.net.close());

  const onServers = (...args: string[]) =>
    Promise.all(lab.servers.map((host) => cli(host, 'stamp', ...args).exited));
  const statuses = async () =>
    (await onServers('--status', '--json')).map(({ stdout, status }) => ({
      status,
      ...JSON.parse(stdout).listeners[0],
    }));

  /** Resolves once the new workers run and the old ones take no more connections. */
  async function reload(workers: number): Promise<void> {
    await Promise.all(
      pool.nginxes.map(async (nginx) => {
        const text = readFileSync(nginx.configFile, 'utf8');
        const [, old] = /worker_processes (\d+)/.exec(text);
        const count = nginx.stderr.split('gracefully shutting down').length - 1 + Number(old);
        writeFileSync(nginx.configFile, text.replace(/worker_processes \d+/, `worker_processes ${workers}`));
        nginx.signal('SIGHUP');
        await nginx.line('gracefully shutting down', { count });
      }),
    );
  }

  async function assertNewConnectionsWork(): Promise<void> {
    const args = ['--change-local-addr=100ms', '--delay-stream=200ms'];
    assert.equal(await downloads(pool, COUNT, args, createSite(lab.net, 1000)), COUNT);
  }

  it('keeps the connections that were open before it, also those of workers from before a reload', async () => {
    const intact = await whileOpen(pool, COUNT, [], async () => {
      await reload(4);
      await stampAll(pool);
      await assertNewConnectionsWork();
    });
    assert.equal(intact, COUNT);
  });

  it('holds across two reloads: old connections migrate, and new ones go to the new workers', async () => {
    const intact = await whileOpen(pool, COUNT, MIGRATE_LATER, async () => {
      await reload(6);
      await reload(2);
      await assertNewConnectionsWork();
      const after = await statuses();
      for (const { status, state, sockets } of after)
        assert.deepEqual([status, state, sockets.current], [0, 'active', 2]);
      assert.ok(after.some(({ sockets }) => sockets.retired > 0));
    });
    assert.equal(intact, COUNT);
  });

  it('changes the key when it is run again, and still steers the CIDs of the old one', async () => {
    const next = newCidConfig(1);
    const intact = await whileOpen(pool, COUNT, MIGRATE_LATER, async () => {
      configure(pool, { cid_configs: [next, pool.cidConfig] });
      await attachAll(lab);
      await stampAll(pool);
    });
    assert.equal(intact, COUNT);
    configure(pool, { cid_configs: [next] });
    await attachAll(lab);
    await assertNewConnectionsWork();
  });

  it('is removed without the loss of a connection', async () => {
    const intact = await whileOpen(pool, COUNT, MIGRATE_LATER, () => onServers('--remove'));
    assert.equal(intact, COUNT);
    const before = await statuses();
    assert.equal(await downloads(pool, COUNT, [], createSite(lab.net, 1000)), COUNT);
    for (const [index, { status, state, cids }] of (await statuses()).entries()) {
      assert.deepEqual([status, state, cids], [1, 'removed', before[index].cids]);
    }
  });

  it('stays removed when a later run is refused', async () => {
    await reload(4);
    for (const host of lab.servers) {
      const { folder } = new Cgroup(host);
      const { stderr } = await cli(host, 'stamp', '-c', lab.configFile, '--cgroup', folder).exited;
      assert.match(stderr, /were not opened in the cgroup/);
      // Or the steering would keep new connections with these workers after the next reload has retired them.
      const [stamper] = Stamper.findAll(host.enter(currentNamespace));
      assert.ok(stamper.state.isRemoved);
      stamper.close();
    }
  });

  it('steers without quic_bpf too, and asks for another run once a reload has turned that on', async () => {
    await startNginxes(pool, { main: '# quic_bpf on;' });
    for (const { stderr } of await stampAll(pool)) assert.match(stderr, /without "quic_bpf on;"/);
    await reload(4);
    await assertNewConnectionsWork();

    for (const { configFile } of pool.nginxes)
      writeFileSync(configFile, readFileSync(configFile, 'utf8').replace('# ', ''));
    await reload(4);
    for (const { status, stderr } of await onServers('--status')) {
      assert.equal(status, 1);
      assert.match(stderr, /run stamp again/);
    }
    for (const { stderr } of await stampAll(pool)) assert.equal(stderr, '');
    await assertNewConnectionsWork();
  });
});
