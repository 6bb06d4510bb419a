// Gives a configuration that has just been read its servers from DNS, for `attach` and `reload`.

import { setTimeout as sleep } from 'node:timers/promises';
import { formatEndpoint } from '../../config/values/address.js';
import { familiesOf, hasLookups, lookupKey, withDiscovered } from '../../config/service/lookups.js';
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

/** By `answerKey`. */
export type Answers = ReadonlyMap<string, Outcome>;

/** The same for a lookup in each generation. */
export function answerKey(service: Service, lookup: Lookup): string {
  return JSON.stringify([service.name, lookupKey(lookup), familiesOf(service, lookup)]);
}

/**
 * Not holding the lock, as it waits for DNS. An agent follows the lookups of the `previous` balancer, so only the
 * others are asked for here, unless the balancer is `unattended`. A resolver that is down thus holds up no restart
 * and no reload.
 */
export async function askAhead(
  read: Config,
  previous: Balancer | undefined,
  unattended: boolean,
): Promise<Answers> {
  if (!hasLookups(read)) return new Map();
  const running = previous?.config;
  return askFor(
    carryOver(read, running).services.flatMap((service) =>
      (service.lookups ?? [])
        .filter(({ found }) => unattended || !found?.members.length)
        // A new name in a working service may stand for the servers that are in use, so its answer is awaited.
        .map((lookup) => ({
          service,
          lookup,
          isAwaited: unattended || (!lookup.found && hadServers(service, running)),
        })),
    ),
  );
}

/** A lookup without an answer keeps what the `previous` balancer found for it. */
export function discover(
  read: Config,
  answers: Answers,
  previous: Balancer | undefined,
  unattended: boolean,
): Config {
  if (!hasLookups(read)) return read;
  const running = previous?.config;
  const config = applyNews(
    carryOver(read, running),
    (service, lookup) => answers.get(answerKey(service, lookup)),
    () => false,
  );

  for (const service of config.services.filter(({ servers }) => servers.length === 0)) {
    // At a first start the agent waits for the records. But a misspelt name must not end a working service.
    if (!unattended && !hadServers(service, running)) continue;
    throw new OperatorError(
      [`service ${printable(service.name)} would have no server`, ...lookupWarnings(service)].join('\n  '),
      'Check the name with dig or host, and the name servers in /etc/resolv.conf. Nothing has changed.',
    );
  }
  return config;
}

/** With the servers that the `running` configuration has found for the same lookups. */
export function carryOver(read: Config, running?: Config): Config {
  return withDiscovered(
    read,
    read.services.map((service) => {
      const before = new Map(
        predecessorOf(service, running)?.lookups?.map((each) => [lookupKey(each), each.found]),
      );
      return (service.lookups ?? []).map((lookup) => before.get(lookupKey(lookup)));
    }),
  );
}

function hadServers(service: Service, running?: Config): boolean {
  return !!predecessorOf(service, running)?.servers.length;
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

async function askFor(questions: readonly Question[]): Promise<Answers> {
  const { lookUp, PATIENCE_MS } = await import('./look-up.js');
  const outcomes = new Map<string, Outcome>();
  const deadline = AbortSignal.timeout(PATIENCE_MS);
  const ask = async ({ service, lookup, isAwaited }: Question): Promise<void> => {
    const signal = isAwaited || deadline.aborted ? deadline : AbortSignal.timeout(BRIEF_PATIENCE_MS);
    outcomes.set(answerKey(service, lookup), (await lookUp(service, lookup, signal)).outcome);
  };
  const turns: Promise<unknown>[] = [];
  for (let at = 0; at < questions.length; at += LOOKUPS_A_TURN) {
    turns.push(Promise.all(questions.slice(at, at + LOOKUPS_A_TURN).map(ask)));
    await Promise.race([turns.at(-1), sleep(TURN_MS)]);
  }
  await Promise.all(turns);
  return outcomes;
}
