import { curl, ngtcp2 } from '../clients/programs.js';
import { backToBack, lifetime, type Workload } from '../parts.js';

const AT_ONCE = 16;

export default {
  name: 'downloads',
  description: 'curl and ngtcp2: 1 MiB, paced to take up to a minute',
  atOnce: AT_ONCE,
  least: 0.6,
  run: (run, visit) =>
    backToBack(run, AT_ONCE, (client) => {
      const download = {
        origin: run.random.pick(run.site.origins),
        seconds: lifetime(run, 3, client < 8 ? 10 : 60),
      };
      return visit(() => (client % 2 ? curl : ngtcp2)(run.site, download));
    }),
} satisfies Workload;
