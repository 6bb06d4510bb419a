import { curl, ngtcp2 } from '../clients/programs.js';
import { backToBack, lifetime, type Workload } from '../parts.js';

const AT_ONCE = 16;

export default {
  name: 'downloads',
  description: 'ngtcp2 and, but for join, curl: 1 MiB, paced to take up to a minute',
  atOnce: AT_ONCE,
  least: 0.6,
  run: (run, visit) =>
    backToBack(run, AT_ONCE, (client) => {
      const download = {
        origin: run.random.pick(run.site.origins),
        seconds: lifetime(run, 3, client < 8 ? 10 : 60),
      };
      // curl now and then stalls by itself over HTTP/3, and `join` is to need no excuse.
      return visit(() => (client % 2 && run.site.mode !== 'join' ? curl : ngtcp2)(run.site, download));
    }),
} satisfies Workload;
