import { askName } from '../clients/http3.js';
import { withOwnSocket } from '../clients/socket.js';
import { backToBack, lifetime, type Workload } from '../parts.js';

const AT_ONCE = 30;

export default {
  name: 'idle',
  description: 'quiche: a request, up to a minute of silence, another request',
  atOnce: AT_ONCE,
  least: 0.4,
  run: (run, visit) =>
    backToBack(run, AT_ONCE, () =>
      visit(() =>
        withOwnSocket(run.random.pick(run.site.origins), (socket) => askName(socket, [lifetime(run, 3, 60)])),
      ),
    ),
} satisfies Workload;
