// One line for each event, on standard error. The journal adds the time, and reads a level from the prefix.
// It never waits for the reader, so commands use it too while they hold the lock.

import { printable } from '../config/values/text.js';
import { OperatorError } from '../errors.js';
import { print, STDERR } from '../kernel/output.js';

const LEVELS = { error: 3, warning: 4, info: 6 };

function write(level: keyof typeof LEVELS, message: string): void {
  const label = level === 'info' ? '' : `${level}: `;
  const prefix = process.env.JOURNAL_STREAM ? `<${LEVELS[level]}>` : label;
  print(
    STDERR,
    message.split('\n').map((line) => prefix + printable(line)),
  );
}

export const log = {
  info: (message: string): void => write('info', message),
  warning: (message: string): void => write('warning', message),
  /** For a failure that the agent survives. `action` completes "cannot ...". */
  failure(action: string, error: unknown): void {
    const known = error instanceof OperatorError;
    const cause = known ? [error.message, error.remedy].filter(Boolean).join('\n') : (error as Error).stack;
    write('error', `cannot ${action}: ${cause}`);
  },
};
