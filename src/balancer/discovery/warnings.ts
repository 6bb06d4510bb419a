// What an operator should know of a service's lookups, for commands and the agent's log.

import type { Service } from '../../config/model.js';
import { printable } from '../../config/values/text.js';
import { lookupStatuses } from '../observe/lookups.js';
import { lookupTroubles } from '../observe/wording.js';

export function lookupWarnings(service: Service): string[] {
  return lookupStatuses(service)
    .flatMap((lookup) => lookupTroubles(lookup, `${lookup.name} of ${service.name}`))
    .map(printable);
}
