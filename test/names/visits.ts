// Real clients reach two stock nginx by name. The callers choose which, and how often.
import assert from 'node:assert/strict';
import { Lab } from '../../testbed/lab.js';
import { FOR_NGINX } from '../../testbed/nginx-pool.js';
import { PEER_TOOLS } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { startSites, type Sites, type Trial } from './sites.js';
import { sha256, TOOLS, VISITORS, type Client } from './visitors.js';

export function describeVisits(count: number, clients: Client[], trial: Trial): void {
  const { forward, retry, migrates } = trial;
  describe(`two sites over ${forward}, Retry ${retry ? 'on' : 'off'}, ${migrates ? 'migrating' : 'stock'}${trial.beginsByTcp ? ', by TCP and then HTTP/3' : ''}${forward === 'join' ? ' (long)' : ''}`, function () {
    this.timeout(220_000);
    let lab: Lab, served: Sites;

    const serviceOn = async (balancer: number) => (await lab.status(lab.balancers[balancer])).services[0];
    const counts = async () => {
      const [{ routing, retry }, second] = await Promise.all([
        serviceOn(0),
        (migrates || forward === 'join') && serviceOn(1),
      ]);
      return {
        first: routing.routes[0].connections,
        second: routing.routes[1].connections,
        unmatched: routing.unmatched,
        retries: retry?.outcomes.retry_sent ?? 0,
        // Under `join` a balancer has no flows, so its packets stand for them.
        moves: !second
          ? 0
          : forward === 'join'
            ? second.servers[0].packets + second.servers[1].packets
            : second.events.flows_created,
      };
    };
    let latest = { first: 0, second: 0, unmatched: 0, retries: 0, moves: 0 };

    before(async function () {
      needs(this, ...PEER_TOOLS, 'nft');
      const debian = await trixie(this);
      lab = new Lab({
        ...FOR_NGINX,
        ...(forward === 'join' && { forward, sourceCheck: true }),
        balancers: 2,
      });
      served = await startSites(lab, debian, count, trial);
    });
    after(() => lab?.net.close());

    for (const client of clients) {
      it(`${client} reaches each ${count} times`, async function () {
        needs(this, ...(TOOLS[client] ?? []));
        const digests = await VISITORS[client](served, trial);
        const [earlier, now] = [latest, (latest = await counts())];
        const added = Object.fromEntries(Object.keys(now).map((name) => [name, now[name] - earlier[name]]));
        const intact = digests.filter(
          (digest, index) => digest === sha256(served.sites[index % 2].content),
        ).length;
        console.log(`      ${intact} of ${2 * count} intact; ${JSON.stringify(added)}`);

        assert.equal(intact, 2 * count);
        assert.ok(Math.min(added.first, added.second) >= (trial.beginsByTcp ? 2 : 1) * count);
        // Firefox resolves every name to the service, its maker's too, and asks those by TCP.
        if (client !== 'firefox' || !trial.beginsByTcp) assert.equal(added.unmatched, 0);
        if (retry) assert.ok(added.retries >= 2 * count);
        // Moves are counted as flows, and now and then two connections draw the same port.
        if (migrates || forward === 'join') assert.ok(added.moves >= Math.floor(0.95 * 2 * count));
      });
    }
  });
}
