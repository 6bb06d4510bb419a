// Options of the commands that act on a running balancer. Keep it light: every start of the program loads it.

import { UsageError } from '../../errors.js';
import { ifacePositional, SEE_HELP, textOption } from '../shared.js';

/** `.positional('iface', optionalIface)` */
export const optionalIface = {
  ...ifacePositional,
  demandOption: false,
  defaultDescription: 'the only balancer',
} as const;

/** For a command that, without an interface, covers all balancers. */
export const ifaceOrAll = { ...optionalIface, defaultDescription: 'every balancer' } as const;

export const serverFilters = {
  service: { ...textOption, describe: 'Only this service, by name or listen address' },
  server: { ...textOption, describe: 'Only this server, by name or address' },
} as const;

export const trafficFilters = {
  ...serverFilters,
  client: { ...textOption, describe: 'Only this address or prefix' },
} as const;

/**
 * For `COMMAND [iface] [word]`, where it is the interface that may be left out. yargs fills positionals from the left,
 * so a single one arrives as the first.
 */
export function lastIsRequired(
  first: string | undefined,
  second: string | undefined,
  what: string,
): [iface: string | undefined, word: string] {
  if (second !== undefined) return [first, second];
  if (first !== undefined) return [undefined, first];
  throw new UsageError(`no ${what} was given`, SEE_HELP);
}
