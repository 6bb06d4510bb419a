// The status page without a browser. browser.ts has it in Chromium.
import assert from 'node:assert/strict';
import { toChildArray } from 'preact';
import { countersOf } from '../../src/agent/page/counters.js';
import { History, SAMPLES } from '../../src/agent/page/history.js';
import { DROP_MEANINGS } from '../../src/agent/page/meanings.js';
import { view } from '../../src/agent/page/view.js';
import { layouts } from '../../src/balancer/layouts.js';
import { HOLD_DROPS } from '../../src/compile/routes.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import {
  get,
  getAll,
  METRICS,
  openPeers,
  server,
  service,
  startAttach,
  TOKEN_KEY,
  type Peers,
} from '../network/status-peers.js';
import { needs } from '../support/needs.js';

const childrenOf = (node) => toChildArray(node.props.children);
const textOf = (node): string =>
  typeof node === 'string' ? node : childrenOf(node).map(textOf).filter(Boolean).join(' ');
const all = (nodes, name: string) =>
  nodes.flatMap((node) =>
    typeof node === 'string' ? [] : node.type === name ? [node] : all(childrenOf(node), name),
  );

/** The text of the tables' rows, after the snapshots have come two seconds apart. */
function rowsOf(snapshots, { filter = '', pages = new Map() } = {}): string[] {
  const history = new History();
  snapshots.forEach((status, index) => history.record(2000 * index, countersOf(status)));
  return all(all(view(snapshots.at(-1), { history, filter, pages }), 'tbody'), 'tr').map(textOf);
}

describe('the status page', () => {
  it('has a meaning for every drop reason', () => {
    const names = ['outcome', 'agent_count'].flatMap((type) => [...layouts().enum(type).keys()]);
    const reasons = names.flatMap((name) => /DROP_(.*)/.exec(name)?.[1].toLowerCase() ?? []);
    assert.deepEqual(Object.keys(DROP_MEANINGS).sort(), [...new Set([...reasons, ...HOLD_DROPS])].sort());
  });

  it('keeps a bounded history, with no rate across a reset of a counter or of the clock', () => {
    const history = new History();
    for (let n = 0; n < 2 * SAMPLES; n++) history.record(500 * n, [['a', 10 * n]]);
    assert.deepEqual(history.rates('a'), Array(SAMPLES).fill(20));
    history.record(1e6, [['a', 3]]);
    assert.equal(history.rates('a').at(-1), 0);
    history.record(5, [['a', 9]]);
    assert.deepEqual(history.rates('a'), []);
  });

  describe('from an agent', () => {
    let lab: Lab, peers: Peers;
    let first, second;
    const read = async () => JSON.parse((await get(lab, '/status.json')).body).balancers[0];

    before(async function () {
      needs(this, ...LAB_TOOLS);
      lab = new Lab({ servers: 4 });
      peers = openPeers(lab);
      const servers = [server(1, { name: '<b>x</b>' }), server(2, { down: true })];
      const retry = { mode: 'inactive', keys: [TOKEN_KEY] };
      await startAttach(lab, [service({ servers, retry })], '--metrics', METRICS).line('attached');
      first = await read();
      for (let n = 0; n < 6; n++) await peers.sendTo(1);
      second = await read();
    });

    after(() => lab?.net.close());

    it('serves every module that the script imports, and no other file or key', async () => {
      const { body: html, type } = await get(lab, '/');
      assert.match(type, /^text\/html/);
      const { imports } = JSON.parse(/"importmap">(.*?)</.exec(html)![1]);
      const seen = new Set<string>();
      for (let paths = [`/${/src="(.*?)"/.exec(html)![1]}`]; paths.length > 0;) {
        paths.forEach((path) => seen.add(path));
        const imported = (await getAll(lab, paths)).flatMap(({ status, body }, index) => {
          assert.equal(status, 200, paths[index]);
          const base = `http://host${paths[index]}`;
          return [...body.matchAll(/^import .*'(.*)';$/gm)].map(
            ([, name]) =>
              (name in imports ? new URL(imports[name], 'http://host/') : new URL(name, base)).pathname,
          );
        });
        paths = imported.filter((path) => !seen.has(path));
      }
      assert.ok(seen.has('/page/config/values/text.js') && seen.has('/page/preact.js'));
      assert.equal((await get(lab, '/page/agent/agent.js')).status, 404);
      assert.ok(!JSON.stringify(second).includes(TOKEN_KEY.key));
    });

    it('shows states with their reasons, and rates', () => {
      assert.deepEqual(rowsOf([first, second]), [
        '<b>x</b> 192.0.2.21:8443 up 1 3.0 3.1 kbit/s 0 bit/s 1',
        'web-2 192.0.2.22:8443 down the configuration says so 1 0 0 bit/s 0 bit/s 0',
      ]);
    });

    it('explains the drops that have happened', () => {
      const dropping = structuredClone(second);
      dropping.services[0].drops.fragment = 40;
      assert.deepEqual(rowsOf([second, dropping]).slice(2), [`fragment ${DROP_MEANINGS.fragment} 20 40`]);
    });

    it('lists the troubled first among 2,000 servers, and finds any by the filter', () => {
      const large = structuredClone(second);
      const [up, down] = large.services[0].servers;
      large.services[0].servers = Array.from({ length: 2000 }, (_, n) => ({
        ...(n === 1500 ? down : up),
        name: `s${n}`,
      }));
      const names = (options = {}) => rowsOf([large], options).map((row) => row.split(' ')[0]);
      assert.equal(names().length, 50);
      assert.deepEqual(names().slice(0, 2), ['s1500', 's0']);
      assert.deepEqual(names({ filter: ' S1999' }), ['s1999']);
      assert.deepEqual(names({ filter: 'down' }), ['s1500']);
    });
  });
});
