// Leaves out the pods to which this node cannot forward, such as its own behind a bridge that is not attached.
// They are ready, so they would get their share of the clients and lose it.

import { inspectHost } from '../balancer/host/inspect.js';
import type { AttachMode } from '../balancer/manifest.js';
import type { Config, Server, Service } from '../config/model.js';
import type { Translation } from './translate/translator.js';

const NEIGHBOUR_PATIENCE_MS = 300;
const MOST_NAMED = 3;

export class Reach {
  /** Why each address cannot be reached, as last found. */
  private obstacles = new Map<string, string>();

  get leavesSomeOut(): boolean {
    return this.obstacles.size > 0;
  }

  /** A server that runs is kept: the balancer has a path to it, and follows that path's changes. */
  async filter(
    translations: readonly Translation[],
    running: Config,
    modes: ReadonlyMap<number, AttachMode>,
  ): Promise<readonly Translation[]> {
    const before = new Map(running.services.map((service) => [service.name, service]));
    const newcomers = translations
      .flatMap(({ services }) => services)
      .map((service) => ({ ...service, servers: newcomersOf(service, before.get(service.name)) }))
      .filter(({ servers }) => servers.length > 0);
    this.obstacles =
      newcomers.length > 0 ? await this.inspect({ ...running, services: newcomers }, modes) : new Map();
    if (!this.leavesSomeOut) return translations;

    const leftOut = new Set(
      newcomers.flatMap(({ servers }) => servers.filter(({ address }) => this.obstacles.has(address))),
    );
    return translations.map((translation) => this.without(leftOut, translation));
  }

  private async inspect(
    config: Config,
    modes: ReadonlyMap<number, AttachMode>,
  ): Promise<Map<string, string>> {
    const addresses = config.services.flatMap(({ servers }) => servers.map(({ address }) => address));
    // A neighbour that has been silent before is asked again, but holds up no other change.
    const patienceMs = addresses.every((address) => this.obstacles.has(address)) ? 0 : NEIGHBOUR_PATIENCE_MS;
    const { topology, unreachable } = await inspectHost({ config, modes, patienceMs });
    const loopback = topology.links.find(({ implicit }) => implicit);
    for (const [address, { linkSlot }] of topology.paths)
      if (linkSlot === loopback?.slot) unreachable.set(address, 'it has an address of the node itself');
    return unreachable;
  }

  private without(leftOut: ReadonlySet<Server>, translation: Translation): Translation {
    const own = translation.services.flatMap(({ servers }) =>
      servers.filter((server) => leftOut.has(server)),
    );
    if (own.length === 0) return translation;
    const warnings = own.map(
      ({ name, address }) => `pod ${name} is left out: ${this.obstacles.get(address)}`,
    );
    return {
      ...translation,
      services: translation.services.map((service) => ({
        ...service,
        servers: service.servers.filter((server) => !leftOut.has(server)),
      })),
      warnings: [...translation.warnings, ...[...new Set(warnings)].slice(0, MOST_NAMED)],
    };
  }
}

function newcomersOf(service: Service, running?: Service): readonly Server[] {
  if (service === running) return [];
  const known = new Set(running?.servers.map(({ address }) => address));
  return service.servers.filter(({ address }) => !known.has(address));
}
