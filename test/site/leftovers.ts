// Once the clients have gone, a `nat` balancer must not count more TCP connections as open than its servers do. Direct
// return cannot be held to that, since it never sees a server's reset.
import type { Lab } from '../../testbed/lab.js';
import { SERVER_PORTS } from './site.js';

/** A lost last packet leaves the balancer and a server in disagreement for a while. */
const SLACK = 5;

export async function leftovers(lab: Lab): Promise<string[]> {
  const { services } = await lab.status();
  return Object.entries(SERVER_PORTS).flatMap(([port, serverPort]) => {
    const list = ['-Htn', 'state', 'connected', 'exclude', 'time-wait', `sport = :${serverPort}`];
    const sockets = lab.servers.map((server) => server.exec('ss', ...list)).join('');
    const atServers = sockets.split('\n').length - 1;
    const { servers } = services.find(({ listen }) => listen[0].endsWith(`:${port}`));
    const atBalancer = servers.reduce((sum, { tcp }) => sum + tcp.flows, 0);
    if (atBalancer <= atServers + SLACK) return [];
    return `the balancer counts ${atBalancer} open TCP connections to port ${port}, and its servers ${atServers}`;
  });
}
