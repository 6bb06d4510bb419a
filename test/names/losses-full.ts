// scripts/long-run.sh names-loss [-g PATTERN]
import { describeLosses, nthLost, RANDOM_LOSS, type Loss } from './losses.js';
import { VISITORS, type Client } from './visitors.js';

const casesOf = (losses: Loss[]) =>
  (Object.keys(VISITORS) as Client[]).flatMap((client) => losses.map((loss) => [client, loss] as const));

for (const retry of [false, true]) {
  describeLosses({ count: 8, retry, hasControl: true, cases: casesOf([1, 2, 3].map(nthLost)) });
  describeLosses({ count: 100, retry, hasControl: true, cases: casesOf([RANDOM_LOSS]) });
}
