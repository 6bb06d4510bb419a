import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../ledger.js';
import type { Change } from '../parts.js';
import { reload, withUnusualPool } from '../site.js';

export default {
  name: 'a drain',
  run: ({ site, random }) =>
    withUnusualPool(site, async () => {
      const { name, address } = random.pick(site.servers);
      await site.lab.run('drain', 'eth0', address);
      site.ledger.note(`${name} is drained`);
      const span = { from: now(), to: Infinity };
      site.ledger.forbid({
        text: `it was new, and reached the drained ${name}`,
        covers: ({ server, began, ended, answered = ended }) =>
          server === name && began > span.from && answered < span.to,
      });

      // A drain must outlast a reload, so one comes in the middle.
      await sleep(500);
      await reload(site);
      await sleep(1000);
      span.to = now();
      await site.lab.run('undrain', 'eth0', address);
    }),
} satisfies Change;
