// A service's Retry mode: as configured, unless `quiclb-xdp retry` has switched it.

import type { PlacedService } from '../compile/slots.js';
import { RETRY_MODES, type RetryMode } from '../config/model.js';
import type { Balancer } from './balancer.js';

/** Undefined for a service without a Retry service. */
export function retryModeOf(balancer: Balancer, { service, slot }: PlacedService): RetryMode | undefined {
  return (
    service.retry && (RETRY_MODES[balancer.serviceState(slot).get('retry_mode') - 1] ?? service.retry.mode)
  );
}

/** Holding the lock. With no `mode`, returns to the configured one. */
export function switchRetryMode(balancer: Balancer, placed: PlacedService, mode?: RetryMode): void {
  balancer.serviceState(placed.slot).set('retry_mode', mode ? 1 + RETRY_MODES.indexOf(mode) : 0);
  applyRetryMode(balancer, placed);
}

function applyRetryMode(balancer: Balancer, placed: PlacedService): void {
  const mode = retryModeOf(balancer, placed);
  const state = balancer.serviceState(placed.slot);
  state.set('retry_auto', mode === 'auto');
  // `auto` starts from where it is, so that a switch during a flood opens no gap.
  if (mode !== 'auto') state.set('retry_active', mode === 'active');
}

/** A switch outlasts a reload, unless the file itself now gives another mode. */
export function carryRetryModes(next: Balancer, previous?: Balancer): void {
  const configured = new Map(previous?.services.map(({ slot, service }) => [slot, service.retry?.mode]));
  for (const placed of next.services) {
    if (configured.get(placed.slot) === placed.service.retry?.mode) applyRetryMode(next, placed);
    else switchRetryMode(next, placed);
  }
}
