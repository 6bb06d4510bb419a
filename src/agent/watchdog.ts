// How long the main thread may hang, and systemd's watchdog, which then restarts the agent. See sd_notify(3).

import { notify } from './notify.js';

/** As `WatchdogSec` in the unit. Loading thousands of servers keeps the main thread for some seconds. */
const DEFAULT_PATIENCE_MS = 30_000;
const FEEDS_PER_PATIENCE = 10;

const watchdogMs = Number(process.env.WATCHDOG_USEC) / 1000;

export const MAIN_THREAD_PATIENCE_MS = watchdogMs || DEFAULT_PATIENCE_MS;

/** From the main thread, for as long as the process runs. */
export function feedWatchdog(isAlive: () => boolean): void {
  if (!watchdogMs) return;
  setInterval(() => isAlive() && notify('WATCHDOG=1'), watchdogMs / FEEDS_PER_PATIENCE).unref();
}
