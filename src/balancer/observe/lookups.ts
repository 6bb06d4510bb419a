// The part of the status that tells of servers in DNS.

import { formatEndpoint } from '../../config/values/address.js';
import type { Service } from '../../config/model.js';

export interface LookupStatus {
  readonly name: string;
  /** Whether the latest answer is the one in use. */
  readonly ok: boolean;
  readonly failure: string | null;
  /** In ISO 8601. */
  readonly failing_since: string | null;
  /** Not counting those that are leaving. */
  readonly servers: number;
  readonly left_out: readonly { readonly address: string; readonly why: string }[];
}

export function lookupStatuses({ lookups = [] }: Service): LookupStatus[] {
  return lookups.map(({ name, found }) => ({
    name,
    ok: !found?.failure,
    failure: found?.failure?.message ?? null,
    failing_since: found?.failure?.since ?? null,
    servers: found?.members.filter(({ leaving }) => !leaving).length ?? 0,
    left_out: found?.leftOut.map(({ target, why }) => ({ address: formatEndpoint(target), why })) ?? [],
  }));
}
