import type { Balancer } from '../balancer/balancer.js';

/** One job of the agent. The agent never calls a part while an earlier call is still under way. */
export interface AgentPart {
  /** Called once, while an earlier agent may still be in charge, for slow work that would lengthen the handover. */
  prepare?(balancer: Balancer, agentId: bigint): Promise<void>;
  /**
   * Called at the start and after every reload. The agent closes the previous balancer once all parts have
   * returned, so keep nothing that came from it. A reload may have changed the links, too.
   */
  reconfigure(balancer: Balancer): void | Promise<void>;
  /** False while it still asks the servers what it must know before this balancer draws clients. */
  readonly isInformed?: boolean;
  /** Called once, when every part is informed. */
  invite?(): Promise<void>;
  /** Lets go of everything. Forwarding goes on. */
  stop(): void | Promise<void>;
}
