import { curl } from '../clients/programs.js';
import { backToBack, lifetime, type Workload } from '../parts.js';

const AT_ONCE = 8;

export default {
  name: 'TCP downloads',
  description: 'curl over TCP: 1 MiB, paced to take up to a minute',
  protocol: 'tcp',
  atOnce: AT_ONCE,
  least: 0.3,
  run: (run, visit) =>
    backToBack(run, AT_ONCE, (client) => {
      const download = {
        origin: run.random.pick(run.site.origins),
        seconds: lifetime(run, 3, client < 4 ? 10 : 60),
      };
      return visit(() => curl(run.site, { ...download, overTcp: true }));
    }),
} satisfies Workload;
