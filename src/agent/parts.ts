// The jobs of the agent, in the order in which they start.

import { Announcer } from './announcer.js';
import { Follower } from './follower.js';
import { HealthChecker } from './health/checker.js';
import { OptionalTaps } from './health/optional-taps.js';
import type { AgentPart } from './part.js';
import { RetryService } from './retry/service.js';

export function agentParts(): AgentPart[] {
  const injector = new OptionalTaps();
  return [new Follower(), injector, new RetryService(injector), new HealthChecker(injector), new Announcer()];
}
