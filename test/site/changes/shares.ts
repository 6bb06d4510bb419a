// Reloads that change which servers get new connections. Those that are open must stay where they are.
import type { Change } from '../parts.js';
import { reload, withUnusualPool } from '../site.js';

const SETTINGS = [{ weight: 5 }, { down: true }, { backup: true }];

export default {
  name: "a change of a server's share",
  run: ({ site, random }) =>
    withUnusualPool(site, async () => {
      const { servers } = site.conf.services[0];
      const [index, setting] = [random.int(0, servers.length - 1), random.pick(SETTINGS)];
      const usual = servers[index];
      for (const server of [{ ...usual, ...setting }, usual]) {
        servers[index] = server;
        await reload(site);
        site.ledger.note(`reloaded: ${JSON.stringify(server)}`);
      }
    }),
} satisfies Change;
