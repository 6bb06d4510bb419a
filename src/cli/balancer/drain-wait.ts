// `drain --wait`: returns when the drained servers have no connections left.

import { isDrained } from '../../balancer/probe/availability.js';
import { KeepAlives, TIME_WAIT_MS } from '../../balancer/keep-alives.js';
import { joinedFlows, whyUnknown } from '../../balancer/join/flows.js';
import { countConnections } from '../../balancer/observe/connections.js';
import { quote } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import { serversCalledOrAt } from '../../library/select.js';
import { isOpenAfter } from '../../tunnel/messages.js';
import type { Wait } from '../wait.js';
import { waitForNone } from '../wait-for-none.js';
import { withBalancers } from './choice.js';

/** A silent TCP client is asked this often, and at least four times within `--idle`. */
const KEEP_ALIVE_MS = 5000;

export interface DrainWait extends Wait {
  readonly iface: string;
  readonly server: string;
  /** The names of the services in which it was drained. */
  readonly services: ReadonlySet<string>;
}

export function waitUntilIdle(wait: DrainWait): Promise<void> {
  const keepAliveMs = Math.min(KEEP_ALIVE_MS, (wait.idleMs ?? Infinity) / 4);
  const keepAlives = new KeepAlives();
  let askAt = 0;
  return waitForNone({
    subject: wait.server,
    timeoutMs: wait.timeoutMs,
    remedy: `It stays drained. To list them, run: quiclb-xdp connections --server ${quote(wait.server)}`,
    count(waitedMs) {
      const asks = waitedMs >= askAt;
      if (asks) askAt = waitedMs + keepAliveMs;
      return remaining(wait, keepAlives, waitedMs, asks ? keepAliveMs / 2 : undefined);
    },
  });
}

/**
 * Finds the balancer anew each time, and so follows reloads. A server that a reload has removed has no connections.
 * With `silentMs`, it first sends keep-alives to the TCP clients that have been silent for so long.
 */
function remaining(
  { iface, server: name, services, idleMs = Infinity }: DrainWait,
  keepAlives: KeepAlives,
  waitedMs: number,
  silentMs?: number,
): Promise<number | string> {
  return withBalancers(iface, async ([balancer]) => {
    const chosen = balancer.services.filter(({ service }) => services.has(service.name));
    const servers = new Set(chosen.flatMap(({ service }) => serversCalledOrAt(service, name)));
    const slotted = chosen.flatMap((each) => each.servers).filter(({ server }) => servers.has(server));
    if (slotted.some((each) => !isDrained(balancer, each)))
      throw new OperatorError(`${name} has been undrained meanwhile`);
    if (silentMs !== undefined && chosen.some(({ service }) => service.protocols.includes('tcp')))
      keepAlives.send(balancer, servers, silentMs);
    const lists = await joinedFlows(balancer, servers);
    const unknown = lists.map(whyUnknown).find(Boolean);
    if (unknown) return unknown;
    const joined = lists.flatMap(({ flows }) => flows).filter((flow) => isOpenAfter(flow, idleMs));
    return (
      joined.length +
      countConnections(balancer, {
        servers,
        hasEnded(flow) {
          if (flow.protocol !== 'tcp') return flow.idleMs >= idleMs;
          // A TCP client's silence counts only from when it was asked.
          return (
            Math.min(waitedMs, flow.idleMs - (flow.stage === 'half-closed' ? TIME_WAIT_MS : 0)) >= idleMs
          );
        },
      })
    );
  });
}
