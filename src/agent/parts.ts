// The jobs of the agent, in the order in which they start.

import { Announcer } from './announcer.js';
import { Follower } from './follower.js';
import { HealthChecker } from './health/checker.js';
import { Injector } from './injector.js';
import type { AgentPart } from './part.js';
import { RetryService } from './retry/service.js';

export function agentParts(printedWarnings: readonly string[]): AgentPart[] {
  const injector = new Injector();
  return [
    new Follower(new Set(printedWarnings)),
    injector,
    new RetryService(injector),
    new HealthChecker(injector),
    new Announcer(),
  ];
}
