import { askName } from '../clients/http3.js';
import { ClientSocket } from '../clients/socket.js';
import { atRate, backToBack, lifetime, type Workload } from '../parts.js';

const [SOCKETS, RATE, AT_ONCE] = [8, 10, 16];

export default {
  name: 'shared sockets',
  description: `quiche: single requests among lasting connections, on ${SOCKETS} sockets`,
  rate: RATE,
  atOnce: AT_ONCE,
  least: RATE / 2,
  async run(run, visit) {
    const sockets = Array.from(
      { length: SOCKETS },
      () => new ClientSocket(run.random.pick(run.site.origins)),
    );
    const everySecond = () => Array(lifetime(run, 2, 40)).fill(1);
    await Promise.all([
      atRate(run, RATE, () => visit(() => askName(run.random.pick(sockets)))),
      backToBack(run, AT_ONCE, (client) => visit(() => askName(sockets[client % SOCKETS], everySecond()))),
    ]);
    for (const socket of sockets) socket.close();
  },
} satisfies Workload;
