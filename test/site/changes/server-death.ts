import { setTimeout as sleep } from 'node:timers/promises';
import { deathExcuse } from '../excuses.js';
import { now } from '../ledger.js';
import type { Nginx } from '../nginx.js';
import type { Change, Run } from '../parts.js';
import { withUnusualPool } from '../site.js';

// The manual's longest times with the default checks, and a second for a busy machine.
const OUT_WITHIN_SECONDS = 4 + 1;
const BACK_WITHIN_SECONDS = 3 + 1;
const WATCH_SECONDS = 2;

export async function dieAndReturn({ site, loads }: Run, victim: Nginx): Promise<void> {
  const died = now();
  site.ledger.note(`${victim.name} is killed`);
  await victim.kill();
  const noticed = now() + OUT_WITHIN_SECONDS;
  // A joined server hands new connections back as soon as its program has gone.
  const isJoined = site.mode === 'join';
  site.ledger.excuse(
    deathExcuse(victim.name, { from: died, to: isJoined ? now() : noticed }, loads, isJoined),
  );
  await sleep(1000 * (OUT_WITHIN_SECONDS + WATCH_SECONDS));

  // A client that is sent to the dead server now would be saved by its return, so waiting is a fault too.
  const returned = now();
  site.ledger.forbid({
    text: `it waited for the return of ${victim.name}`,
    covers: ({ server, began }) => server === victim.name && began > noticed && began < returned - 1,
  });
  await victim.start();
  site.ledger.note(`${victim.name} is back`);
  await sleep(1000 * BACK_WITHIN_SECONDS);
}

export default {
  name: 'a server dies and returns',
  run: (run) => withUnusualPool(run.site, () => dieAndReturn(run, run.random.pick(run.site.servers))),
} satisfies Change;
