import { LIMITS } from '../limits.js';
import { BadValue, readInteger } from './readers.js';

/** To other balancers a weight of 0 means what "down" means here. */
export function readWeight(value: unknown): number {
  if (value === 0 || value === '0') {
    throw new BadValue(
      'a weight must be 1 or more',
      'To give the server no new connections, mark it "down" instead. It keeps those that it has.',
    );
  }
  return readInteger(value, 1, LIMITS.weight);
}
