// Gives a configuration that has just been read its servers from DNS, for `attach` and `reload`.

import { setMaxListeners } from 'node:events';
import { formatEndpoint } from '../../config/values/address.js';
import { lookupKey, withDiscovered } from '../../config/service/lookups.js';
import type { Config, Lookup, Service } from '../../config/model.js';
import { printable } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import type { Balancer } from '../balancer.js';
import { withNews, type News, type Outcome } from './membership.js';
import { usabilityCheck } from './usable.js';
import { lookupWarnings } from './warnings.js';

export const LOOKUPS_AT_ONCE = 8;

/** With all that `News` needs from the host. */
export function applyNews(config: Config, outcomeOf: News['outcomeOf'], isIdle: News['isIdle']): Config {
  const whyUnusable = usabilityCheck(config, new Set(listAddresses().map(({ address }) => address)));
  return withNews(config, { outcomeOf, isIdle, whyUnusable, now: new Date() });
}

/**
 * Lookups keep what the `previous` balancer found for them. An agent follows those, so only the others are asked
 * for here, unless the balancer is `unattended`. A resolver that is down thus holds up no restart and no reload.
 */
export async function discover(
  read: Config,
  previous: Balancer | undefined,
  unattended: boolean,
): Promise<Config> {
  if (!read.services.some(({ lookups }) => lookups)) return read;
  const running = previous?.config;
  const carried = withDiscovered(
    read,
    read.services.map((service) => {
      const before = new Map(
        predecessorOf(service, running)?.lookups?.map((each) => [lookupKey(each), each.found]),
      );
      return (service.lookups ?? []).map((lookup) => before.get(lookupKey(lookup)));
    }),
  );
  const outcomes = await askFor(carried, ({ found }) => unattended || !found?.members.length);
  const config = applyNews(
    carried,
    (_, lookup) => outcomes.get(lookup),
    () => false,
  );

  for (const service of config.services.filter(({ servers }) => servers.length === 0)) {
    // At a first start the agent waits for the records. But a misspelt name must not end a working service.
    if (!unattended && !predecessorOf(service, running)?.servers.length) continue;
    throw new OperatorError(
      [`service ${printable(service.name)} would have no server`, ...lookupWarnings(service)].join('\n  '),
      'Check the name with dig or host, and the name servers in /etc/resolv.conf. Nothing has changed.',
    );
  }
  return config;
}

function predecessorOf({ name, listen }: Service, running?: Config): Service | undefined {
  const endpoints = new Set(listen.map(formatEndpoint));
  return (
    running?.services.find((each) =>
      each.listen.some((endpoint) => endpoints.has(formatEndpoint(endpoint))),
    ) ?? running?.services.find((each) => each.name === name)
  );
}

async function askFor(
  { services }: Config,
  isWanted: (lookup: Lookup) => boolean,
): Promise<Map<Lookup, Outcome>> {
  const [{ lookUp, PATIENCE_MS }, { eachAtOnce }] = await Promise.all([
    import('./look-up.js'),
    import('./resolve.js'),
  ]);
  const wanted = services.flatMap((service) =>
    (service.lookups ?? []).filter(isWanted).map((lookup) => ({ service, lookup })),
  );
  const outcomes = new Map<Lookup, Outcome>();
  const deadline = AbortSignal.timeout(PATIENCE_MS);
  setMaxListeners(0, deadline);
  await eachAtOnce(wanted, LOOKUPS_AT_ONCE, async ({ service, lookup }) => {
    outcomes.set(lookup, (await lookUp(service, lookup, deadline)).outcome);
  });
  return outcomes;
}
