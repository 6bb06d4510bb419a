// Changes to a running balancer take turns.

import { withLock } from '../../kernel/lock.js';
import { requirePrivilege } from '../../loader/requirements.js';
import type { Balancer } from '../balancer.js';
import { balancerOn, findBalancer } from '../find.js';

type Change<T> = (balancer: Balancer) => T | Promise<T>;

async function applyAndClose<T>(balancer: Balancer, change: Change<T>): Promise<T> {
  try {
    return await change(balancer);
  } finally {
    balancer.close();
  }
}

/** Runs `change` on the latest generation of the balancer on an interface, while no other command does. */
export async function changeBalancerOn<T>(name: string, change: Change<T>): Promise<T> {
  requirePrivilege();
  return withLock(() => applyAndClose(balancerOn(name), change));
}

/** The same by `manifest.id`, for a process that outlasts reloads. Does nothing if the balancer has been detached. */
export async function changeBalancer<T>(id: string, change: Change<T>): Promise<T | undefined> {
  return withLock(() => {
    const balancer = findBalancer(({ manifest }) => manifest.id === id);
    return balancer && applyAndClose(balancer, change);
  });
}

/**
 * The generation in force, for the caller to close. Undefined if the balancer has been detached.
 * It takes the lock, so that it never sees a swap that has reached only some of the interfaces.
 */
export function latestGeneration(id: string): Promise<Balancer | undefined> {
  return withLock(() => findBalancer(({ manifest }) => manifest.id === id));
}
