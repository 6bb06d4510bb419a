// What a server's drain and its verdicts add up to, for each protocol.

import { acceptingIn, poolsOf, type Availability, type AvailabilityOf } from '../../compile/pools.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import type { Protocol, Service } from '../../config/model.js';
import { checksOf, type Check } from '../../config/service/checks.js';
import type { Balancer } from '../balancer.js';
import { formerFinding } from '../migrate/server-states.js';
import { isFailure, isSilence } from './findings.js';
import { hasPassed, placeOf, recordedFinding, type RecordedFinding } from './verdicts.js';

export interface CheckResult extends Check {
  /** Undefined before its first verdict. */
  readonly finding: RecordedFinding | undefined;
}

export function resultsOf(
  balancer: Balancer,
  service: Service,
  { server, slot }: SlottedServer,
): CheckResult[] {
  const state = balancer.serverState(slot);
  return checksOf(service, server).map((check) => ({
    ...check,
    finding: balancer.isUpgraded ? recordedFinding(state, placeOf(check)) : formerFinding(state),
  }));
}

export function isDrained(balancer: Balancer, { slot }: SlottedServer): boolean {
  const state = balancer.serverState(slot);
  return state.get('drained') !== 0 || state.get('drains_itself') !== 0;
}

export function availabilityIn(balancer: Balancer, { service }: SlottedService): AvailabilityOf {
  return (server, protocol): Availability => {
    const findings = resultsOf(balancer, service, server)
      .filter((check) => (check.protocol ?? protocol) === protocol)
      .map(({ finding }) => finding);
    const isAwaited = findings.includes(undefined);
    return {
      drained: isDrained(balancer, server),
      failures: findings.filter(isFailure).length,
      isProven: !isAwaited && findings.some((finding) => finding?.reason === 'answered'),
      isAwaited,
    };
  };
}

/** Each server that takes new connections, once for each protocol in which it does. */
export function acceptingServers(
  balancer: Balancer,
  slotted: SlottedService,
): { server: SlottedServer; protocol: Protocol; isFailing: boolean }[] {
  const availabilityOf = availabilityIn(balancer, slotted);
  return poolsOf(slotted).flatMap(({ protocol, ...pool }) =>
    acceptingIn({ protocol, ...pool }, availabilityOf).map((server) => ({
      server,
      protocol,
      isFailing: availabilityOf(server, protocol).failures > 0,
    })),
  );
}

/** Whether its TCP connections may be given up; see bpf/balancer/tcp/reset.h. */
export function isDead(balancer: Balancer, { slot }: SlottedServer): boolean {
  const [state, place] = [balancer.serverState(slot), placeOf({ protocol: 'tcp' })];
  const finding = recordedFinding(state, place);
  return finding !== undefined && isSilence(finding) && hasPassed(state, place);
}
