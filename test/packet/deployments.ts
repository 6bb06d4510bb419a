// What the tests with simulated clients and servers have in common.
import { FORWARD_MODES } from '../../src/config/model.js';
import { Connection, type Dialling } from '../support/actors/connection.js';
import { Deployment, type Plan } from '../support/actors/deployment.js';
import type { Server } from '../support/actors/servers.js';
import { needs } from '../support/needs.js';

type Way = Pick<Plan, 'forward' | 'family'>;

/**
 * Each mode in which the balancer keeps flows. Under `join` the servers do, and the simulated ones run no BPF.
 * The family alternates, as loading a program takes longer than most tests.
 */
export const WAYS: Way[] = FORWARD_MODES.filter((mode) => mode !== 'join').map((forward, index) => ({
  forward,
  family: index % 2 ? 6 : 4,
}));

/** One mode that sees the replies, and one that does not. */
export const BOTH_KINDS: Way[] = [
  { forward: 'nat', family: 6 },
  { forward: 'l2', family: 4 },
];

export const over = ({ forward, family }: Way): string => `over ${forward} and IPv${family}`;

export const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index));

/** Call it in a `describe`. The function that it returns makes deployments that last until their test ends. */
export function deployments(): (plan: Plan) => Deployment {
  const made: Deployment[] = [];
  before(function () {
    needs(this, 'root');
  });
  afterEach(() => made.splice(0).forEach((each) => each.close()));
  return (plan) => made[made.push(new Deployment(plan)) - 1];
}

/** Sends a connection's first Initial while all other servers are drained. */
export function dialAt(site: Deployment, server: Server, dialling?: Dialling): Connection {
  return onlyAt(site, server, () => new Connection(site, dialling).sendLong('Initial'));
}

export function onlyAt<T>(site: Deployment, server: Server, action: () => T): T {
  const others = site.servers.filter((each) => each !== server && !each.drained);
  for (const each of others) site.mark(each, { drained: true });
  const result = action();
  for (const each of others) site.mark(each, { drained: false });
  return result;
}
