// The router moves the service to a balancer that has seen none of its connections.
import { setTimeout as sleep } from 'node:timers/promises';
import { cli } from '../../../testbed/netns.js';
import { now, type Visit } from '../ledger.js';
import type { Change } from '../parts.js';

/** A client's first packet can leave this long after it was started, on a busy machine. */
const START_SECONDS = 1;
/** For the clients that do not say when their handshake ended. */
const HANDSHAKE_SECONDS = 3;

export default {
  name: 'another balancer takes over',
  last: true,
  async run({ site }) {
    const [old, next] = site.balancers;
    await site.attach(next);
    const moving = now();
    site.routeTo(next);
    const moved = now();
    site.balancers.reverse();
    site.ledger.note(`the router has moved to ${next.host.name}`);

    const excuse = (text: string, covers: (visit: Visit) => boolean) =>
      site.ledger.excuse({
        text,
        covers: (visit) => visit.began < moved && visit.ended > moving && covers(visit),
      });
    const pools = [...site.unusualPools];
    excuse(
      'it moved to another balancer, whose hash may give another server (docs/operations.md)',
      ({ rebinds, began, established = began + START_SECONDS }) =>
        Boolean(rebinds) || pools.some(({ from, to }) => began < to && established > from),
    );
    excuse(
      'it was silent from the move until the servers in use had changed (docs/operations.md)',
      ({ silence }) =>
        silence?.from < moved &&
        silence.to > moved &&
        site.unusualPools.some(({ from, to }) => from < silence.to && silence.to < to),
    );
    if (site.mode === 'nat') {
      excuse(
        'it moved to another balancer, which TCP behind nat cannot survive (docs/operations.md)',
        ({ protocol }) => protocol === 'tcp',
      );
      excuse(
        'it moved to another balancer, and so to another address, during its handshake (docs/operations.md)',
        ({ server, began, established }) =>
          established === undefined
            ? server === undefined && began > moving - HANDSHAKE_SECONDS
            : established > moving,
      );
      excuse(
        'it moved to another balancer, and nginx loses curl when its address changes (docs/compatibility.md)',
        ({ client }) => client.startsWith('curl'),
      );
    }

    // Behind `nat`, replies go by the old balancer until the client has sent again.
    await sleep(2000);
    await cli(old.host, 'detach', 'eth0').succeeded();
  },
} satisfies Change;
