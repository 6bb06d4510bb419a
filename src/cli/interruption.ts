/** For a command that prints until it is told to stop: by a signal, or by its reader leaving, as `head` does. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, abort);
  process.stdout.once('error', abort);
  return controller.signal;
}
