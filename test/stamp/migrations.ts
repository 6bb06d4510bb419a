// Two stock nginx with four workers each, and ngtcp2 downloads that migrate. The callers choose how many.
import assert from 'node:assert/strict';
import { release } from 'node:os';
import { Lab } from '../../testbed/lab.js';
import {
  attachAll,
  changeBalancerOnMigration,
  configure,
  downloads,
  FOR_NGINX,
  MIGRATE,
  newPool,
  stampAll,
  startNginxes,
  type Pool,
} from '../../testbed/nginx-pool.js';
import { PEER_TOOLS } from '../../testbed/peers.js';
import { SLOWNESS } from '../../testbed/process.js';
import { countsOn } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

export const STAMP_TOOLS = [...PEER_TOOLS, 'nft'];

const AT_ONCE = SLOWNESS > 1 ? 10 : 50;

export interface Trial {
  forward: 'nat' | 'l2';
  changesBalancer: boolean;
  isStamped: boolean;
}

export const TRIALS: Trial[] = [true, false].flatMap((isStamped) =>
  [false, true].flatMap((changesBalancer) =>
    (['nat', 'l2'] as const).map((forward) => ({ forward, changesBalancer, isStamped })),
  ),
);

export function describeMigrations(count: number, trials: Trial[]): void {
  describe(`${count} migrating downloads from two stock nginx, on Linux ${release()}`, function () {
    this.timeout(200_000 * SLOWNESS);
    let debian, lab: Lab, pool: Pool;

    before(async function () {
      needs(this, ...STAMP_TOOLS);
      debian = await trixie(this);
    });
    afterEach(() => lab?.net.close());

    for (const { forward, changesBalancer, isStamped } of trials) {
      const claim = isStamped ? 'all arrive with stamp' : 'about half are lost without stamp';
      it(`${claim}, over ${forward}${changesBalancer ? ', across a change of balancer' : ''}`, async () => {
        lab = new Lab({ ...FOR_NGINX, balancers: changesBalancer ? 2 : 1 });
        pool = newPool(lab, debian);
        configure(pool, { forward });
        await Promise.all([startNginxes(pool), attachAll(lab)]);
        if (isStamped) await stampAll(pool);
        if (changesBalancer) changeBalancerOnMigration(lab);

        let intact = 0;
        for (let left = count; left > 0; left -= AT_ONCE)
          intact += await downloads(pool, Math.min(left, AT_ONCE), MIGRATE);
        console.log(`      ${intact} of ${count} intact`);

        // Without stamp each is a toss of a coin, and this allows four standard deviations.
        if (!isStamped) return assert.ok(intact <= count / 2 + 2 * Math.sqrt(count));
        assert.equal(intact, count);
        const counts = countsOn(lab.balancers[changesBalancer ? 1 : 0]);
        assert.ok(counts.forward_cid >= count, JSON.stringify(counts));
      });
    }
  });
}
