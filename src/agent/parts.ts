// The jobs of the agent, in the order in which they start.

import { Discoverer } from './discovery/discoverer.js';
import { Announcer } from './host/announcer.js';
import { Follower } from './host/follower.js';
import { HealthChecker } from './health/checker.js';
import { InitialService } from './initials/service.js';
import { Injector } from './injector.js';
import { Heartbeats } from './join/heartbeats.js';
import type { AgentPart } from './part.js';
import { Surveyor } from './search/surveyor.js';

export function agentParts(printedWarnings: readonly string[]): AgentPart[] {
  const injector = new Injector();
  return [
    new Follower(new Set(printedWarnings)),
    injector,
    new InitialService(injector),
    new Heartbeats(),
    new HealthChecker(injector),
    new Surveyor(),
    new Announcer(),
    new Discoverer(new Set(printedWarnings)),
  ];
}
