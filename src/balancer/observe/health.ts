// A server's health and its share of new connections, as `status --json` gives them.

import { FULL_SHARE } from '../../compile/maglev.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import type { Protocol } from '../../config/model.js';
import { protocolsOf } from '../../config/service/checks.js';
import type { Balancer } from '../balancer.js';
import { ServerUses } from '../install/server-uses.js';
import { acceptingServers, isDrained, resultsOf, type CheckResult } from '../probe/availability.js';
import { describeFinding, isFailure, verdictOf, type Reason, type Verdict } from '../probe/findings.js';

export interface HealthStatus {
  readonly verdict: Verdict;
  readonly reason: Reason;
  readonly message: string;
  /** When the verdict began, in ISO 8601. */
  readonly since: string;
}

export interface Fitness {
  /** Whether the hash gives it new connections. */
  readonly accepting: boolean;
  /** Null without health checks, and until each has had a verdict or one has failed. */
  readonly health: HealthStatus | null;
}

/** It is `accepting` or `unhealthy` if it is so for any protocol. */
export interface ServerHealth extends Fitness {
  readonly unhealthy: boolean;
  /** It waits for its first verdict, or has yet to gain its full share. */
  readonly starting: boolean;
  readonly by_protocol: Readonly<Partial<Record<Protocol, Fitness>>>;
}

/** The verdict that tells most comes first. */
const TELLING: readonly (Verdict | undefined)[] = ['unhealthy', undefined, 'unchecked', 'healthy'];

export function healthReader(
  balancer: Balancer,
  slotted: SlottedService,
): (server: SlottedServer) => ServerHealth {
  const { service } = slotted;
  const takers = new Set(
    acceptingServers(balancer, slotted).map(({ server, protocol }) => `${server.slot} ${protocol}`),
  );
  const { shareOf } = ServerUses.published(balancer, slotted);
  const rank = ({ finding }: CheckResult): number => TELLING.indexOf(finding && verdictOf(finding));

  const sumUp = (results: readonly CheckResult[]): HealthStatus | null => {
    const result = results.toSorted((a, b) => rank(a) - rank(b)).at(0);
    if (!result?.finding) return null;
    const { finding } = result;
    return {
      verdict: verdictOf(finding),
      reason: finding.reason,
      message: describeFinding(finding, service, result),
      since: finding.since.toISOString(),
    };
  };

  return (server) => {
    const [results, protocols] = [
      resultsOf(balancer, service, server),
      protocolsOf(service, server.server.group),
    ];
    const takes = (protocol: Protocol): boolean => takers.has(`${server.slot} ${protocol}`);
    const fitness = (protocol: Protocol): Fitness => ({
      accepting: takes(protocol),
      health: sumUp(results.filter((check) => (check.protocol ?? protocol) === protocol)),
    });
    const accepting = protocols.some(takes);
    const isWarming = (protocol: Protocol): boolean => shareOf(server, protocol) % FULL_SHARE > 0;
    const { down, backup, tier } = server.server;
    const isSetAside = down || backup || tier !== undefined || isDrained(balancer, server);
    const isHeldBack = !accepting && !isSetAside && results.some(({ finding }) => !finding);
    return {
      accepting,
      health: sumUp(results),
      unhealthy: results.some(({ finding }) => isFailure(finding)),
      starting: isHeldBack || protocols.some(isWarming),
      by_protocol: Object.fromEntries(protocols.map((protocol) => [protocol, fitness(protocol)])),
    };
  };
}
