import { ngtcp2 } from '../clients/programs.js';
import { backToBack, type Workload } from '../parts.js';

// The request waits until the port has changed, so it can only succeed from the new one.
const REBIND = ['--nat-rebinding', '--change-local-addr=500ms'];

const AT_ONCE = 4;

export default {
  name: 'rebinding',
  description: 'ngtcp2: a handshake, a new port under the same CID, a download',
  atOnce: AT_ONCE,
  least: 0.3,
  run: (run, visit) =>
    backToBack(run, AT_ONCE, () =>
      visit(() => {
        const download = { origin: run.random.pick(run.site.origins), seconds: 2 };
        return ngtcp2(run.site, download, 1, REBIND);
      }),
    ),
} satisfies Workload;
