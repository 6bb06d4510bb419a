import { chat, serveChat } from '../clients/websocket.js';
import { backToBack, lifetime, type Workload } from '../parts.js';

const AT_ONCE = 40;

export default {
  name: 'WebSockets',
  description: 'ws over TLS: a message each second, or a silence that the server ends',
  // Behind `nat`, they would only add to the TCP connections that a takeover is known to end.
  onlyUnder: 'join',
  protocol: 'tcp',
  atOnce: AT_ONCE,
  least: 0.5,
  run(run, visit) {
    run.site.servers.forEach(serveChat);
    return backToBack(run, AT_ONCE, (client) => {
      const seconds = lifetime(run, 3, 60);
      const silences = client % 2 ? [seconds] : Array(seconds).fill(1);
      return visit(() => chat(run.random.pick(run.site.origins), silences));
    });
  },
} satisfies Workload;
