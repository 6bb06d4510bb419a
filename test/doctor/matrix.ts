// Runs `doctor` on sites of sites.ts, which share one lab. The callers choose which.
import assert from 'node:assert/strict';
import { Lab } from '../../testbed/lab.js';
import { FOR_NGINX } from '../../testbed/nginx-pool.js';
import { PEER_TOOLS } from '../../testbed/peers.js';
import { SLOWNESS, until } from '../../testbed/process.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { BROKEN_SITES, SOUND_SITES, type Site } from './sites.js';
import { doctor, startSetup, type Report, type Setup } from './sound-site.js';
import { testWithClients } from './traffic.js';

export function describeSites(chosen: (site: Site) => boolean, withClients = false): void {
  describe('doctor', function () {
    this.timeout(120_000 * SLOWNESS);
    let lab: Lab, setup: Setup;
    const mends: (() => unknown)[] = [];

    before(async function () {
      needs(this, ...PEER_TOOLS, 'nft');
      const debian = await trixie(this);
      lab = new Lab(FOR_NGINX);
      setup = await startSetup(lab, debian);
    });
    afterEach(async () => {
      for (const mend of mends.splice(0).reverse()) await mend();
    });
    after(() => lab?.net.close());

    const areAllUp = async (): Promise<boolean> =>
      (await lab.status()).services[0].servers.every(({ state }) => state === 'up');

    async function examine({ make, args = [] }: Site): Promise<Report> {
      await make(setup, (mend) => mends.push(mend));
      // TCP goes by the hash, which has only the servers that have passed their checks.
      if (lab.agent?.running) await until('the servers to be up', areAllUp);
      return doctor(lab, ...args);
    }

    if (withClients)
      testWithClients(
        () => setup,
        (mend) => mends.push(mend),
      );

    for (const site of SOUND_SITES.filter(chosen)) {
      it(`passes ${site.name}`, async () => {
        const { status, checks } = await examine(site);
        const shown = JSON.stringify(
          checks.filter(({ result }) => result !== 'ok'),
          null,
          1,
        );
        assert.equal(status, 0, shown);
        const ofServers = checks.filter(({ server }) => server !== null);
        assert.deepEqual(
          ofServers.filter(({ result }) => result !== 'ok'),
          [],
        );
        const passed = ofServers.filter(({ server }) => server === 'web-2').map(({ check }) => check);
        assert.deepEqual([...new Set(passed)], site.passes);
        if (passed.includes('replies'))
          for (const { message } of ofServers.filter(({ check }) => check === 'size'))
            assert.match(message, /both ways/);
      });
    }

    for (const site of BROKEN_SITES.filter(chosen)) {
      it(`names the cause when ${site.name}`, async () => {
        const { status, checks } = await examine(site);
        const failures = checks.filter(
          ({ result, server }) => result === 'fail' || (site.warns && result === 'warn' && server !== null),
        );
        const shown = JSON.stringify(
          checks.filter(({ result }) => result !== 'ok'),
          null,
          1,
        );
        const blamed = new Set(failures.map(({ server, cause }) => `${server}: ${cause}`));
        assert.deepEqual(
          [...blamed],
          (site.blames ?? ['web-2']).map((server) => `${server}: ${site.cause}`),
          shown,
        );
        assert.match(`${failures[0].message}\n${failures[0].remedy}`, site.says);
        assert.equal(status, site.warns ? 0 : 1);
      });
    }
  });
}
