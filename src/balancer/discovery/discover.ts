// Gives a configuration that has just been read its servers from DNS, for `attach` and `reload`.

import { setTimeout as sleep } from 'node:timers/promises';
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

/**
 * A turn starts this many lookups. It ends when they do, or after TURN_MS, so that a name which gets no answer
 * holds up no other.
 */
export const LOOKUPS_A_TURN = 8;
export const TURN_MS = 100;
/** How long a command waits for a name that it can leave to the agent. */
const BRIEF_PATIENCE_MS = 1000;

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
  const mustServe = (service: Service): boolean =>
    unattended || !!predecessorOf(service, running)?.servers.length;
  const questions = carried.services.flatMap((service) =>
    (service.lookups ?? [])
      .filter(({ found }) => unattended || !found?.members.length)
      // A new name in a working service may stand for the servers that are in use, so its answer is awaited.
      .map((lookup) => ({ service, lookup, isAwaited: unattended || (!lookup.found && mustServe(service)) })),
  );
  const outcomes = await askFor(questions);
  const config = applyNews(
    carried,
    (_, lookup) => outcomes.get(lookup),
    () => false,
  );

  for (const service of config.services.filter(({ servers }) => servers.length === 0)) {
    // At a first start the agent waits for the records. But a misspelt name must not end a working service.
    if (!mustServe(service)) continue;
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

interface Question {
  readonly service: Service;
  readonly lookup: Lookup;
  readonly isAwaited: boolean;
}

async function askFor(questions: readonly Question[]): Promise<Map<Lookup, Outcome>> {
  const { lookUp, PATIENCE_MS } = await import('./look-up.js');
  const outcomes = new Map<Lookup, Outcome>();
  const deadline = AbortSignal.timeout(PATIENCE_MS);
  const ask = async ({ service, lookup, isAwaited }: Question): Promise<void> => {
    const signal = isAwaited || deadline.aborted ? deadline : AbortSignal.timeout(BRIEF_PATIENCE_MS);
    outcomes.set(lookup, (await lookUp(service, lookup, signal)).outcome);
  };
  const turns: Promise<unknown>[] = [];
  for (let at = 0; at < questions.length; at += LOOKUPS_A_TURN) {
    turns.push(Promise.all(questions.slice(at, at + LOOKUPS_A_TURN).map(ask)));
    await Promise.race([turns.at(-1), sleep(TURN_MS)]);
  }
  await Promise.all(turns);
  return outcomes;
}
