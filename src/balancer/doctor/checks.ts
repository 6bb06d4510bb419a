// What `doctor` finds. The shapes are those of `doctor --json`, which is a public contract.

export type Result = 'ok' | 'skip' | 'warn' | 'fail';

export interface Outcome {
  /** `fail`: clients fail, now or once Retry turns on. `skip`: it does not apply, or could not be tried. */
  readonly result: Result;
  /** A fixed name for what is amiss. Null if nothing is. */
  readonly cause: string | null;
  readonly message: string;
  readonly remedy: string | null;
}

export interface Check extends Outcome {
  readonly check: string;
}

export const ok = (message: string): Outcome => ({ result: 'ok', cause: null, message, remedy: null });
export const skip = (message: string): Outcome => ({ result: 'skip', cause: null, message, remedy: null });

export function warn(cause: string, message: string, remedy?: string): Outcome {
  return { result: 'warn', cause, message, remedy: remedy ?? null };
}

export function fail(cause: string, message: string, remedy?: string): Outcome {
  return { result: 'fail', cause, message, remedy: remedy ?? null };
}

export function named(check: string, ...outcomes: Outcome[]): Check[] {
  return outcomes.map((outcome) => ({ check, ...outcome }));
}

/** Why one of the checks cannot be tried on a server, which is no fault of its own. */
export class Untried extends Error {}
