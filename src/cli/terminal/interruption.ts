const CTRL_C = '\x03';

/**
 * For a command that prints until it is told to stop: by a signal, or by its reader leaving, as `head` does.
 * With `byKey`, also by `q` on its terminal.
 */
export function interruption({ byKey = false } = {}): AbortSignal {
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, abort);
  process.stdout.once('error', abort);
  if (byKey && process.stdout.isTTY && process.stdin.isTTY) {
    // In raw mode Ctrl-C is a key too. Node restores the terminal when it exits.
    process.stdin.setRawMode(true).on('data', (keys) => {
      if (['q', 'Q', CTRL_C].some((key) => keys.includes(key))) abort();
    });
    process.stdin.unref();
  }
  return controller.signal;
}
