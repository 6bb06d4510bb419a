import { OperatorError } from '../errors.js';

/** Why a Service is not served as it is written. The reason is that of its condition and its Event. */
export class Problem extends OperatorError {
  constructor(
    readonly reason: 'Invalid' | 'NoAddress' | 'NoRoom',
    cause: string,
    remedy?: string,
  ) {
    super(cause, remedy);
  }
}

/** Gives a Problem as a value, since a Service that has one is still served in part. */
export function attempt<T>(work: () => T): { value?: T; problem?: Problem } {
  try {
    return { value: work() };
  } catch (error) {
    if (error instanceof Problem) return { problem: error };
    throw error;
  }
}
