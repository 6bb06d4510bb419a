// `scripts/long-run.sh names-loss` has every client and loss, and a control.
import { describeLosses, nthLost } from './losses.js';

// ngtcp2 shuffles its extensions, so only some of its connections have the name in the second datagram.
describeLosses({
  count: 24,
  retry: false,
  cases: [
    ['curl', nthLost(1)],
    ['ngtcp2', nthLost(2)],
  ],
});
// curl's third datagram is the one that answers the Retry.
describeLosses({ count: 4, retry: true, cases: [['curl', nthLost(3)]] });
