// `drain --wait`: returns when the drained servers have no connections left.

import { setTimeout as sleep } from 'node:timers/promises';
import { availabilityOf } from '../../balancer/install/pools.js';
import { countConnections } from '../../balancer/observe/connections.js';
import { counted, printable, quote } from '../../config/values/text.js';
import { Throttle } from '../../balancer/throttle.js';
import { formatDuration } from '../../config/values/readers.js';
import { OperatorError } from '../../errors.js';
import { serversCalledOrAt } from '../../library/select.js';
import { withBalancers } from './choice.js';

const POLL_MS = 500;
const REPORT_MS = 10_000;
/** Counting a large table takes at most this share of a core. */
const MAX_DUTY = 0.1;

export interface Wait {
  readonly iface: string;
  readonly server: string;
  /** The names of the services in which it was drained. */
  readonly services: ReadonlySet<string>;
  readonly timeoutMs: number;
  readonly idleMs?: number;
}

export async function waitUntilIdle(wait: Wait): Promise<void> {
  const { server, timeoutMs } = wait;
  const deadline = performance.now() + timeoutMs;
  const throttle = new Throttle({ maxDuty: MAX_DUTY });
  for (let reportAt = 0; ;) {
    const count = await throttle.chargeAsync(() => remaining(wait));
    const now = performance.now();
    if (count === 0) return console.log(printable(`${server} has no connections`));
    const left = `${server} still has ${counted(count, 'connection')}`;
    if (now >= deadline) {
      throw new OperatorError(
        `after ${formatDuration(timeoutMs)}, ${left}`,
        `It stays drained. To list them, run: quiclb-xdp connections --server ${quote(server)}`,
      );
    }
    if (now >= reportAt) {
      console.error(printable(left));
      reportAt = now + REPORT_MS;
    }
    await sleep(Math.min(deadline - now, Math.max(POLL_MS, throttle.restMs)));
  }
}

/** Finds the balancer anew each time, and so follows reloads. A server that a reload has removed has no connections. */
function remaining({ iface, server: name, services, idleMs }: Wait): Promise<number> {
  return withBalancers(iface, ([balancer]) => {
    const chosen = balancer.services.filter(({ service }) => services.has(service.name));
    const servers = new Set(chosen.flatMap(({ service }) => serversCalledOrAt(service, name)));
    const slotted = chosen.flatMap((each) => each.servers).filter(({ server }) => servers.has(server));
    if (slotted.some((each) => !availabilityOf(balancer, each).drained))
      throw new OperatorError(`${name} has been undrained meanwhile`);
    return countConnections(balancer, { servers, idleMs });
  });
}
