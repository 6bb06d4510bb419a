import { twoRoundTrips } from '../clients/round-trips.js';
import { withOwnSocket } from '../clients/socket.js';
import { atRate, type Workload } from '../parts.js';

const RATE = Number(process.env.SITE_RATE ?? 2000);

export default {
  name: 'crowd',
  description: 'two round trips of Initials, no TLS; a new socket each',
  rate: RATE,
  least: RATE / 2,
  underJoin: { rate: RATE / 2, least: RATE / 4 },
  run(run, visit) {
    return atRate(run, this.rate, () =>
      visit(() => withOwnSocket(run.random.pick(run.site.origins), twoRoundTrips)),
    );
  },
} satisfies Workload;
