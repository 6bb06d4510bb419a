import { askName } from '../clients/http3.js';
import { withOwnSocket } from '../clients/socket.js';
import { atRate, type Workload } from '../parts.js';

const RATE = 25;

export default {
  name: 'requests',
  description: 'quiche: a handshake and one HTTP/3 request',
  rate: RATE,
  least: RATE / 2,
  run: (run, visit) =>
    atRate(run, RATE, () => visit(() => withOwnSocket(run.random.pick(run.site.origins), askName))),
} satisfies Workload;
