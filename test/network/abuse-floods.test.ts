// Floods from made-up sources, with Retry off.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { startFlood } from '../support/initial-flood.js';
import { needs } from '../support/needs.js';
import { until } from '../support/netns.js';
import { createSite, download, PEER_TOOLS, startServer } from '../support/peers.js';
import { AbuseLab, SERVICE } from './abuse-lab.js';

const MILLION = 1_000_000;

describe('floods', function () {
  this.timeout(240_000);
  let lab: AbuseLab;
  beforeEach(function () {
    needs(this, ...PEER_TOOLS, 'nft');
  });
  afterEach(() => lab?.net.close());

  const connectMany = (count) => Promise.all(Array.from({ length: count }, () => lab.connect()));
  const pathsOf = (connections) => connections.map(({ path }) => path);
  const pingAll = (connections) => Promise.all(connections.map((connection) => connection.ping()));

  for (const forward of ['nat', 'l2'] as const) {
    it(`of a million one-packet flows neither move, re-port nor shut out connections over ${forward}`, async () => {
      lab = new AbuseLab(forward);
      await lab.attach();
      const silent = await connectMany(64);
      assert.equal(new Set(pathsOf(silent).map((path) => path.split(' ')[0])).size, 2);
      // Now a forgotten flow of web-1 would be hashed to web-2, whose ports the whole flood competes for.
      await lab.run('drain', 'eth0', 'web-1');

      const to = { ...SERVICE, mac: lab.link.mac };
      const flood = startFlood(lab.flooder, { to, count: 30 * MILLION, seconds: 180 });
      const newcomers = [];
      const target = silent.length + MILLION;
      await until('the flood to fill the tables', () => lab.counts().evictions > 0, 120_000);
      while (lab.counts().flows_created < target + newcomers.length) {
        assert.ok(flood.running, `the flood ended early: ${JSON.stringify(lab.counts())}`);
        newcomers.push(...(await connectMany(4)));
      }
      await flood.stop();

      const connections = [...silent, ...newcomers];
      const paths = pathsOf(connections);
      assert.deepEqual(await pingAll(connections), paths);
      const counts = lab.counts();
      assert.ok(counts.evictions > MILLION / 2, `only ${counts.evictions} evictions`);
      assert.deepEqual([counts.flow_table_full, counts.drop_nat_exhausted], [0, 0]);

      // The tables are still full of the flood.
      const site = createSite(lab.net);
      lab.echoes[1].socket.close();
      await startServer(lab.servers[1], site, { address: lab.listenAddress(1) });
      await download(lab.client, site, SERVICE);
    });
  }

  /** Fills up until `counter` moves and waits for the flood's leases to run out, while eight connections talk. */
  async function fillAndRecover(counter: string, table: string): Promise<void> {
    const live = await connectMany(8);
    const paths = pathsOf(live);
    for (let flows = 0; lab.counts()[counter] === 0; flows += 2000) {
      assert.ok(flows < MILLION, `${counter} was never counted`);
      await lab.confirmFlows(flows, 2000);
      live.forEach((connection) => connection.keepAlive());
    }
    await until(`the ${table} to expire`, async () => {
      assert.deepEqual(await pingAll(live), paths);
      return lab.entriesIn(table) === live.length;
    });
    // That count is by an estimate of the kernel's clock, which may run up to a second ahead.
    await sleep(1000);
    assert.deepEqual(await pingAll(live), paths);

    const before = lab.counts();
    await connectMany(8);
    const after = lab.counts();
    assert.deepEqual([after.flows_created - before.flows_created, after[counter] - before[counter]], [8, 0]);
  }

  it('that fill the flow table are counted, and it recovers by itself', async () => {
    lab = new AbuseLab('l2');
    await lab.attach({ table_size: 65536 }, { idle_timeout: '5s' });
    await fillAndRecover('flow_table_full', 'flows');
  });

  it('that use up the NAT ports are counted, and the ports come back by themselves', async () => {
    lab = new AbuseLab('nat');
    await lab.attach({ table_size: 65536, nat_ports: '20000-20255' }, { idle_timeout: '5s' });
    await fillAndRecover('drop_nat_exhausted', 'translations');
  });
});
