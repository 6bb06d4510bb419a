// Turns Services and their endpoints into the model of conf.json. Pure, but for remembering its last answers.

import type { V1Service } from '@kubernetes/client-node';
import type { Service } from '../../config/model.js';
import { familyOf } from '../../config/values/address.js';
import type { Bundle } from '../api/cluster.js';
import { nameOf, ownerOf, serviceName } from '../names.js';
import { attempt, type Problem } from '../problem.js';
import { serversOf } from './endpoints.js';
import { portsOf } from './ports.js';
import { templatesOf } from './templates.js';

export interface Translation {
  readonly source: V1Service;
  /** With a `problem`, these have the settings that run now, and the latest endpoints. */
  readonly services: readonly Service[];
  readonly problem?: Problem;
  readonly warnings: readonly string[];
}

/** By the NAMESPACE/NAME of their Service. */
export function byOwner(services: readonly Service[]): Map<string | undefined, Service[]> {
  const owned = new Map<string | undefined, Service[]>();
  for (const service of services) {
    const owner = ownerOf(service.name);
    owned.set(owner, [...(owned.get(owner) ?? []), service]);
  }
  return owned;
}

export class Translator {
  private readonly last = new WeakMap<V1Service, { inputs: readonly unknown[]; translation: Translation }>();

  constructor(private readonly isServiceAddress: (address: string) => boolean) {}

  /** A Service whose objects have not changed gets the very same translation, at almost no cost. */
  translate(
    bundles: readonly Bundle[],
    addressesOf: (service: V1Service) => readonly string[],
    running: readonly Service[],
  ): Translation[] {
    const owned = byOwner(running);
    return bundles.map((bundle) => {
      const { service, secret, slices } = bundle;
      const addresses = addressesOf(service);
      const [inputs, last] = [[addresses.join(), secret, ...slices], this.last.get(service)];
      if (last?.inputs.length === inputs.length && inputs.every((each, at) => each === last.inputs[at]))
        return last.translation;
      const translation = this.translateOne(bundle, addresses, owned.get(nameOf(service)) ?? []);
      this.last.set(service, { inputs, translation });
      return translation;
    });
  }

  private translateOne(
    bundle: Bundle,
    addresses: readonly string[],
    running: readonly Service[],
  ): Translation {
    const { service: source, secret } = bundle;
    const { value, problem } = attempt(() => templatesOf(source, addresses, secret));
    const warnings = new Set(value?.warnings);
    const services = (value?.services ?? lastGood(source, addresses, running)).map((template) => ({
      ...template,
      servers: serversOf(template, bundle, {
        running: running.find(({ name }) => name === template.name)?.servers ?? [],
        isServiceAddress: this.isServiceAddress,
        warn: (warning) => warnings.add(warning),
      }),
    }));
    return { source, services, problem, warnings: [...warnings] };
  }
}

/** A bad edit loses nothing. What runs is in the kernel, so this holds across a restart too. */
function lastGood(source: V1Service, addresses: readonly string[], running: readonly Service[]): Service[] {
  return [...portsOf(source).keys()].flatMap((port) =>
    addresses.flatMap((address) =>
      running
        .filter(({ name }) => name === serviceName(source, port, familyOf(address)))
        .map((service) => ({ ...service, listen: [{ address, port }] })),
    ),
  );
}
