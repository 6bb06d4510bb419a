// Keeps all Services together within the limits of one balancer. Pure.

import { isDeepStrictEqual } from 'node:util';
import { LIMITS } from '../../config/limits.js';
import type { Service } from '../../config/model.js';
import { grouped } from '../../config/values/text.js';
import { nameOf } from '../names.js';
import { Problem } from '../problem.js';
import { byOwner, type Translation } from './translator.js';

interface Resource {
  readonly noun: string;
  readonly limit: number;
  usedBy(services: readonly Service[]): number;
}

const sum = (numbers: readonly number[]): number => numbers.reduce((total, each) => total + each, 0);

const RESOURCES: readonly Resource[] = [
  { noun: 'ports', limit: LIMITS.services, usedBy: ({ length }) => length },
  {
    noun: 'endpoints',
    limit: LIMITS.servers,
    usedBy: (all) => sum(all.map(({ servers }) => servers.length)),
  },
  {
    noun: 'prefixes in access rules',
    limit: LIMITS.prefixesInAll,
    usedBy: (all) => sum(all.map(({ access }) => (access?.allow?.count ?? 0) + (access?.deny?.count ?? 0))),
  },
  {
    noun: 'octets of host keys',
    limit: LIMITS.keyFileOctets * LIMITS.tokenKeys,
    usedBy: (all) => sum(all.flatMap(({ retry }) => retry?.token.hostKeys.map(({ length }) => length) ?? [])),
  },
];

/**
 * The Service that would outgrow a limit stays as it runs, so that it takes nothing from another.
 * A service that equals the running one is replaced by that one, so that callers can compare by identity.
 */
export function admit(translations: readonly Translation[], running: readonly Service[]): Translation[] {
  const owned = byOwner(running);
  const runningFor = ({ source }: Translation): Service[] => owned.get(nameOf(source)) ?? [];
  let totals = RESOURCES.map(({ usedBy }) => usedBy(translations.flatMap(runningFor)));

  return translations.map((translation) => {
    const before = runningFor(translation);
    const next = RESOURCES.map(
      ({ usedBy }, at) => totals[at] - usedBy(before) + usedBy(translation.services),
    );
    const short = RESOURCES.find(({ limit }, at) => next[at] > limit && next[at] > totals[at]);
    if (short) {
      const cause = `the Services would have more than the limit of ${grouped(short.limit)} ${short.noun} in all`;
      const problem = new Problem('NoRoom', cause, 'Remove some, here or from another Service.');
      return { ...translation, services: before.filter((each) => stillListens(translation, each)), problem };
    }
    totals = next;
    return { ...translation, services: translation.services.map((service) => twinOf(service, before)) };
  });
}

/** Its former address may be another Service's by now. */
function stillListens({ services }: Translation, { listen }: Service): boolean {
  return services.some((service) => isDeepStrictEqual(service.listen, listen));
}

/** Comparing thousands of servers afresh after each change would take longer than the change. */
const twins = new WeakMap<Service, Service>();

function twinOf(service: Service, running: readonly Service[]): Service {
  const namesake = running.find(({ name }) => name === service.name);
  if (!namesake || (twins.get(service) !== namesake && !isDeepStrictEqual(service, namesake))) return service;
  twins.set(service, namesake);
  return namesake;
}
