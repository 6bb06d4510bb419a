/** What conf.json means where it says nothing. */
export const DEFAULTS = {
  tableSize: 262_144,
  withdrawMs: 2000,
  protocols: ['quic'],
  replyTo: 'auto',
  /** Clients send again, whereas a server of another group would refuse them. */
  routesWithoutAgent: 'drop',
  forward: 'nat',
  cidFormat: 'ietf',
  idleTimeoutMs: 300_000,
  learnedCidLength: 8,
  searchBudget: 1000,
  tunnelPort: 6080,
  tunnelReturn: 'balancer',
  health: { intervalMs: 1000, rise: 2, fall: 3 },
  weight: 1,
  retryMode: 'inactive',
  tokenFormat: 'shared-state',
  tokenLifetimeMs: 5000,
  retryOnRate: 1000,
} as const;

export function defaultOffRate(onRate: number): number {
  return Math.ceil(onRate / 2);
}

/** Servers cannot check a no-shared-state token, so they would trust any that got past a dead agent. */
export function defaultWithoutAgent(tokenFormat: string): 'forward' | 'drop' {
  return tokenFormat === 'no-shared-state' ? 'drop' : 'forward';
}
