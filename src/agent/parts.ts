// The jobs of the agent, in the order in which they start.

import { Follower } from './follower.js';
import { Injector } from './injector.js';
import type { AgentPart } from './part.js';
import { RetryService } from './retry/service.js';

export function agentParts(): AgentPart[] {
  const injector = new Injector();
  return [new Follower(), injector, new RetryService(injector)];
}
