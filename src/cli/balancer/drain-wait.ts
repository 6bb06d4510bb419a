// `drain --wait`: returns when the drained servers have no connections left.

import { setTimeout as sleep } from 'node:timers/promises';
import { isDrained } from '../../balancer/probe/availability.js';
import { KeepAlives, TIME_WAIT_MS } from '../../balancer/keep-alives.js';
import { countConnections } from '../../balancer/observe/connections.js';
import { counted, printable, quote } from '../../config/values/text.js';
import { Throttle } from '../../balancer/throttle.js';
import { formatDuration } from '../../config/values/readers.js';
import { OperatorError } from '../../errors.js';
import { serversCalledOrAt } from '../../library/select.js';
import { withBalancers } from './choice.js';

const POLL_MS = 500;
const REPORT_MS = 10_000;
/** A silent TCP client is asked this often, and at least four times within `--idle`. */
const KEEP_ALIVE_MS = 5000;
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
  const began = performance.now();
  const deadline = began + timeoutMs;
  const keepAliveMs = Math.min(KEEP_ALIVE_MS, (wait.idleMs ?? Infinity) / 4);
  const keepAlives = new KeepAlives();
  const throttle = new Throttle({ maxDuty: MAX_DUTY });
  for (let [reportAt, askAt] = [0, 0]; ;) {
    const waitedMs = performance.now() - began;
    const asks = waitedMs >= askAt;
    if (asks) askAt = waitedMs + keepAliveMs;
    const count = await throttle.chargeAsync(() =>
      remaining(wait, keepAlives, waitedMs, asks ? keepAliveMs / 2 : undefined),
    );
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

/**
 * Finds the balancer anew each time, and so follows reloads. A server that a reload has removed has no connections.
 * With `silentMs`, it first sends keep-alives to the TCP clients that have been silent for so long.
 */
function remaining(
  { iface, server: name, services, idleMs = Infinity }: Wait,
  keepAlives: KeepAlives,
  waitedMs: number,
  silentMs?: number,
): Promise<number> {
  return withBalancers(iface, ([balancer]) => {
    const chosen = balancer.services.filter(({ service }) => services.has(service.name));
    const servers = new Set(chosen.flatMap(({ service }) => serversCalledOrAt(service, name)));
    const slotted = chosen.flatMap((each) => each.servers).filter(({ server }) => servers.has(server));
    if (slotted.some((each) => !isDrained(balancer, each)))
      throw new OperatorError(`${name} has been undrained meanwhile`);
    if (silentMs !== undefined && chosen.some(({ service }) => service.protocols.includes('tcp')))
      keepAlives.send(balancer, servers, silentMs);
    return countConnections(balancer, {
      servers,
      hasEnded(flow) {
        if (flow.protocol === 'quic') return flow.idleMs >= idleMs;
        // A TCP client's silence counts only from when it was asked.
        return Math.min(waitedMs, flow.idleMs - (flow.stage === 'half-closed' ? TIME_WAIT_MS : 0)) >= idleMs;
      },
    });
  });
}
