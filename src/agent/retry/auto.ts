import type { Balancer } from '../../balancer/balancer.js';
import { enumerator, layouts } from '../../balancer/layouts.js';
import { retryModeIn } from '../../balancer/retry-mode.js';
import type { Retry } from '../../config/model.js';
import type { KernelState } from '../threads/kernel-state.js';

/** A flood that comes in bursts should not meet an open door each time. */
const CALM_MS = 5000;

/** Decides, from a running count of Initials, whether a service in `auto` mode sends Retries. */
export class AutoSwitch {
  /** Initials a second between the last two samples. */
  rate = 0;
  private last?: { initials: number; timeMs: number };
  private busyAtMs?: number;

  /** Returns what `active` should become. */
  sample({ onRate, offRate }: Retry['auto'], active: boolean, initials: number, timeMs: number): boolean {
    const { last } = this;
    this.last = { initials, timeMs };
    this.busyAtMs ??= timeMs;
    if (last === undefined || timeMs <= last.timeMs) return active;

    this.rate = (1000 * (initials - last.initials)) / (timeMs - last.timeMs);
    if (this.rate >= offRate) this.busyAtMs = timeMs;
    return active ? timeMs - this.busyAtMs < CALM_MS : this.rate > onRate;
  }
}

/** A service that is in `auto` mode, or that `quiclb-xdp retry` could put there. */
export interface AutoService extends Pick<Retry, 'mode' | 'auto' | 'guardsTcp'> {
  readonly slot: number;
  readonly name: string;
}

export function autoServicesOf({ services }: Balancer): AutoService[] {
  return services.flatMap(({ slot, service: { name, retry } }) =>
    retry ? { slot, name, mode: retry.mode, auto: retry.auto, guardsTcp: retry.guardsTcp } : [],
  );
}

/** Runs the switches of all services in `auto` mode. */
export class AutoMode {
  /** By service slot. */
  private switches = new Map<number, AutoSwitch>();

  constructor(private readonly announce: (message: string) => void) {}

  update(kernel: KernelState, services: readonly AutoService[]): void {
    const previous = this.switches;
    const initialsOf = initialsReader(kernel);
    this.switches = new Map();
    for (const service of services) {
      const { slot, name } = service;
      const state = kernel.serviceState(slot);
      if (retryModeIn(state, service.mode) !== 'auto') continue;
      const auto = previous.get(slot) ?? new AutoSwitch();
      this.switches.set(slot, auto);

      const wasActive = state.get('retry_active') !== 0;
      const active = auto.sample(service.auto, wasActive, initialsOf(service), performance.now());
      if (active === wasActive) continue;
      state.set('retry_active', active);
      // If `quiclb-xdp retry` has chosen a mode this very moment, that choice stands.
      const mode = retryModeIn(state, service.mode);
      if (mode !== 'auto') state.set('retry_active', mode === 'active');
      else
        this.announce(
          `${name}: Retry is ${active ? 'on' : 'off'}, at ${Math.round(auto.rate)} Initials ${service.guardsTcp ? 'and SYNs ' : ''}a second`,
        );
    }
  }
}

/** Reads the one counter that matters, since a thousand services may be in `auto` mode. */
function initialsReader(kernel: KernelState): (service: AutoService) => number {
  const offset = layouts()
    .struct('service_counters')
    .offsetOf(`events[${enumerator('event', 'EVENT_INITIALS')}]`);
  const read = (map: 'service_counts' | 'tcp_by_service', slot: number): number =>
    kernel
      .map(map)
      .lookupPerCpu(slot)
      .reduce((sum, cpu) => sum + Number(cpu.readBigUInt64LE(offset)), 0);
  return ({ slot, guardsTcp }) =>
    read('service_counts', slot) + (guardsTcp ? read('tcp_by_service', slot) : 0);
}
