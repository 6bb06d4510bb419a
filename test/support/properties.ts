// How long the property tests run, and from which seed. `scripts/long-run.sh properties` raises PROPERTY_RUNS.
import fc from 'fast-check';

export const PROPERTY = {
  numRuns: Number(process.env.PROPERTY_RUNS ?? 300),
  seed: Number(process.env.PROPERTY_SEED ?? 1),
};

if (!Number.isSafeInteger(PROPERTY.numRuns) || PROPERTY.numRuns < 1 || !Number.isSafeInteger(PROPERTY.seed)) {
  throw new Error('PROPERTY_RUNS and PROPERTY_SEED take whole numbers, and the first must be 1 or more');
}

export function allowLongRun(context: Mocha.Context | Mocha.Suite): void {
  if (process.env.PROPERTY_RUNS) context.timeout(0);
}

export function holds<T>(context: Mocha.Context, property: fc.IProperty<T>): void {
  allowLongRun(context);
  fc.assert(property, PROPERTY);
}
