// The checks that `check` and `attach` make of a server in the file, for one that DNS names.

import {
  familyOf,
  isGroupAddress,
  isIpv6LinkLocal,
  isWildcard,
  networkAddress,
} from '../../config/values/address.js';
import type { Config, Listener } from '../../config/model.js';
import { ListenerSet } from '../../config/values/ports.js';
import { obstaclesTo } from '../../config/service/servers.js';
import type { News } from './membership.js';

/** `local` are the host's own addresses. */
export function usabilityCheck(
  { services, natSources = [] }: Config,
  local: ReadonlySet<string>,
): News['whyUnusable'] {
  const listeners = new ListenerSet();
  for (const listener of services.flatMap(({ listen }) => listen)) listeners.add(listener);
  const servicePorts = {
    find(wanted: Listener): Listener | undefined {
      const wildcard = { ...wanted, address: familyOf(wanted.address) === 4 ? '0.0.0.0' : '::' };
      return listeners.find(wanted) ?? (local.has(wanted.address) ? listeners.find(wildcard) : undefined);
    },
  };
  return ({ forward, listen }, target) => {
    const { address, port } = target;
    if (isWildcard(address) || isGroupAddress(address) || port === 0)
      return 'that names no single host and port';
    if (isIpv6LinkLocal(address)) return 'the address is link-local';
    if (forward !== 'nat' && local.has(address)) return `forward ${forward} cannot reach this host`;
    if (listen.some((endpoint) => endpoint.address === address) && !local.has(address))
      return "that is the service's own address";
    const isSource = natSources.some(
      (prefix) =>
        familyOf(prefix.address) === familyOf(address) &&
        networkAddress(address, prefix.length) === prefix.address,
    );
    return isSource
      ? 'nat_source includes it'
      : obstaclesTo(target, { forward, listen, servicePorts })[0]?.cause;
  };
}
