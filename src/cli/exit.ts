/** Long enough for the last lines of the log. */
const GRACE_MS = 500;

/** For a command whose requests may still wait for a server that hangs, which would keep the process alive. */
export function exitSoon(): void {
  setTimeout(() => process.exit(), GRACE_MS).unref();
}
