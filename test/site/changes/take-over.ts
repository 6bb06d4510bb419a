// The router moves the service to a balancer that has seen none of its connections.
import { setTimeout as sleep } from 'node:timers/promises';
import { cli } from '../../../testbed/netns.js';
import { takeoverExcuses } from '../excuses.js';
import { now } from '../ledger.js';
import type { Change } from '../parts.js';
import { attach } from '../site.js';

export default {
  name: 'another balancer takes over',
  last: true,
  async run({ site, loads }) {
    const { lab, ledger, mode, unusualPools } = site;
    const [old, next] = lab.balancers;
    await attach(site, next);
    const from = now();
    lab.routeTo(next);
    const takeover = {
      oldBalancer: old.name,
      move: { from, to: now() },
      isNat: mode === 'nat',
      unusualPools,
    };
    lab.balancers.reverse();
    ledger.note(`the router has moved to ${next.name}`);
    for (const excuse of takeoverExcuses(takeover, loads)) ledger.excuse(excuse);

    // Behind `nat`, replies go by the old balancer until the client has sent again.
    await sleep(2000);
    await cli(old, 'detach', 'eth0').succeeded();
  },
} satisfies Change;
