// Asks DNS for one lookup, by the host's settings and within a time limit.

import { familiesOf } from '../../config/service/lookups.js';
import type { Lookup, Service } from '../../config/model.js';
import { inOrder, type Outcome } from './membership.js';
import { asker, LookupFailure, within } from './question.js';
import { resolve } from './resolve.js';
import { hostResolverSettings } from './resolver-settings.js';

/** By default, that is time to pass over two dead name servers. */
export const PATIENCE_MS = 15_000;

/** An outcome that is a failure has no TTL. */
export async function lookUp(
  service: Service,
  lookup: Lookup,
  signal: AbortSignal,
): Promise<{ outcome: Outcome; ttlSeconds?: number }> {
  const settings = hostResolverSettings();
  try {
    const { targets, ttlSeconds } = await within(PATIENCE_MS, signal, (patience) =>
      resolve(lookup, familiesOf(service, lookup), settings, asker(settings, patience)),
    );
    return { outcome: { targets: inOrder(targets) }, ttlSeconds };
  } catch (error) {
    if (signal.aborted) return { outcome: { failure: 'no answer has come yet' } };
    if (error instanceof LookupFailure) return { outcome: { failure: error.message } };
    throw error;
  }
}
