// A service's Retry mode: as configured, unless `quiclb-xdp retry` has switched it.

import type { SlottedService } from '../compile/slots.js';
import { RETRY_MODES, type RetryMode } from '../config/model.js';
import type { Balancer } from './balancer.js';
import type { LiveStruct } from './live-struct.js';

/** Undefined for a service without a Retry service. */
export function retryModeOf(balancer: Balancer, { service, slot }: SlottedService): RetryMode | undefined {
  return service.retry && retryModeIn(balancer.serviceState(slot), service.retry.mode);
}

export function retryModeIn(serviceState: LiveStruct, configured: RetryMode): RetryMode {
  return RETRY_MODES[serviceState.get('retry_mode') - 1] ?? configured;
}

/** Holding the lock. With no `mode`, returns to the configured one. */
export function switchRetryMode(balancer: Balancer, slotted: SlottedService, mode?: RetryMode): void {
  balancer.serviceState(slotted.slot).set('retry_mode', mode ? 1 + RETRY_MODES.indexOf(mode) : 0);
  applyRetryMode(balancer, slotted);
}

function applyRetryMode(balancer: Balancer, slotted: SlottedService): void {
  const mode = retryModeOf(balancer, slotted);
  const state = balancer.serviceState(slotted.slot);
  state.set('retry_auto', mode === 'auto');
  // `auto` starts from where it is, so that a switch during a flood opens no gap.
  if (mode !== 'auto') state.set('retry_active', mode === 'active');
}

/** A switch outlasts a reload, unless the file itself now gives another mode. */
export function carryRetryModes(next: Balancer, previous?: Balancer): void {
  const configured = new Map(previous?.services.map(({ slot, service }) => [slot, service.retry?.mode]));
  for (const slotted of next.services) {
    if (configured.get(slotted.slot) === slotted.service.retry?.mode) applyRetryMode(next, slotted);
    else switchRetryMode(next, slotted);
  }
}
