// What decap accepts, from the configuration and the host's addresses. Pure.

import { familyOf, formatEndpoint, formatPrefix, isWildcard } from '../../config/values/address.js';
import { tunnels, type Config, type Listener, type Prefix, type Protocol } from '../../config/model.js';
import { quote } from '../../config/values/text.js';
import { UsageError } from '../../errors.js';

export interface TunnelledEndpoint extends Listener {
  readonly service: string;
  readonly protocols: readonly Protocol[];
  /** Absent for `ipip`. */
  readonly guePort?: number;
}

export interface Rules {
  /** The outer source. */
  readonly from: readonly Prefix[];
  /** The outer destination. */
  readonly to: readonly string[];
  /** The inner destination. */
  readonly endpoints: readonly TunnelledEndpoint[];
  /** The interface had no clsact qdisc before the clamp needed one. */
  readonly addedClsact?: boolean;
}

export function planRules(
  config: Config,
  from: readonly Prefix[],
  localAddresses: readonly string[],
): { rules: Rules; warnings: string[] } {
  const services = config.services.filter(({ forward }) => tunnels(forward));
  if (services.length === 0) {
    throw new UsageError(
      'no service forwards by ipip or gue',
      'Only those need decap; check "forward" in the file.',
    );
  }
  const prefixes = [...from, ...services.flatMap(({ tunnel }) => tunnel.sources)];
  if (prefixes.length === 0) {
    throw new UsageError(
      "the balancers' addresses are not known",
      'Give them with --from, as in --from 192.0.2.0/28, or set "tunnel": { "source": ... } in the service.',
    );
  }
  const rules: Rules = {
    from: [...new Map(prefixes.map((prefix) => [formatPrefix(prefix), prefix])).values()],
    to: [...new Set(localAddresses)],
    endpoints: services.flatMap(({ name, listen, protocols, forward, tunnel }) =>
      listen.map((endpoint) => ({
        ...endpoint,
        service: name,
        protocols,
        ...(forward === 'gue' && { guePort: tunnel.port }),
      })),
    ),
  };

  const warnings: string[] = [];
  const ours = services.flatMap((service) =>
    service.servers
      .filter(({ address }) => rules.to.includes(address))
      .map((server) => ({ service, server })),
  );
  // Whether DNS names this host is not known here.
  const inDns = services.filter(({ lookups }) => lookups);
  if (ours.length + inDns.length === 0)
    warnings.push('no server of an ipip or gue service has an address of this host');
  for (const { server } of ours) {
    const family = familyOf(server.address);
    if (!rules.from.some(({ address }) => familyOf(address) === family)) {
      warnings.push(
        `tunnels to ${server.address} come over IPv${family}, and no IPv${family} source is allowed; add --from`,
      );
    }
  }
  for (const service of [...ours.map((each) => each.service), ...inDns]) {
    for (const endpoint of service.listen) {
      if (isWildcard(endpoint.address) || rules.to.includes(endpoint.address)) continue;
      warnings.push(
        `this host lacks the address of ${quote(service.name)} (${formatEndpoint(endpoint)}); ` +
          `add it with: ip address add ${endpoint.address} dev lo`,
      );
    }
  }
  return { rules, warnings: [...new Set(warnings)] };
}
