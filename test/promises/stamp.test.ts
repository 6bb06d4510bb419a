// A stock nginx whose CIDs a release stamps, as today's `stamp` finds it.
import assert from 'node:assert/strict';
import { Lab } from '../../testbed/lab.js';
import { projectRoot as today } from '../../testbed/netns.js';
import { attachAll, FOR_NGINX, newPool, stampAll, startNginxes } from '../../testbed/nginx-pool.js';
import { RELEASES } from '../../testbed/release.js';
import { readyToStamp } from '../../testbed/trixie.js';
import { STAMP_TOOLS } from '../stamp/migrations.js';
import { MIGRATE_LATER, whileOpen } from '../stamp/open-connections.js';
import { needs, needsRelease } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { assertKept, jsonFields } from './compare.js';
import { output } from './every-mode.js';

const COUNT = 12;

// The first release had no `stamp`.
for (const { commit } of RELEASES.slice(1)) {
  describe(`an nginx that ${commit} stamps`, function () {
    this.timeout(180_000);
    let lab: Lab;
    after(() => lab?.net.close());

    it('is taken over with its counts, and its open connections can still migrate', async function () {
      needs(this, ...STAMP_TOOLS);
      const release = needsRelease(this, commit);
      lab = new Lab(FOR_NGINX);
      const pool = newPool(lab, await trixie(this));
      const onServers = (root, ...args) =>
        Promise.all(lab.servers.map((host) => output(root, host, 'stamp', ...args)));
      const statuses = async (root) =>
        (await onServers(root, '--status', '--json')).map((text) => JSON.parse(text));
      const stamped = (all) => all.reduce((sum, { listeners }) => sum + listeners[0].cids.stamped, 0);
      await Promise.all([startNginxes(pool), attachAll(lab)]);
      await Promise.all(pool.nginxes.map(readyToStamp));
      await onServers(release, '-c', lab.configFile);

      const intact = await whileOpen(pool, COUNT, MIGRATE_LATER, async () => {
        const before = await statuses(release);
        await stampAll(pool);
        const after = await statuses(today);
        assertKept(jsonFields(before), jsonFields(after), 10);
        assert.ok(stamped(before) >= COUNT && stamped(after) >= stamped(before));
      });
      assert.equal(intact, COUNT);
    });
  });
}
