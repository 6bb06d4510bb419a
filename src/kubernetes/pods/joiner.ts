// `join --pods`: runs `join` inside the network namespace of each of this node's pods that a `join` Service has.
// The programs stay when this process ends, and go with the pod.

import { log } from '../../agent/log.js';
import type { Service } from '../../config/model.js';
import { listed } from '../../config/values/text.js';
import type { Selected } from '../../library/select.js';
import { join, leave } from '../../server/join/control.js';
import { withJoined } from '../../server/join/joined.js';
import { publishedAddresses } from '../addresses/ownership.js';
import type { Client } from '../api/client.js';
import { type Bundle, Cluster } from '../api/cluster.js';
import { Chore } from '../chore.js';
import { ownerOf } from '../names.js';
import { type Translation, Translator } from '../translate/translator.js';
import { listSandboxes, type Sandbox } from './sandboxes.js';

/** A pod's namespace can be made anew, or its `join` can fail, with no change in the cluster. */
const RESCAN_MS = 2000;

export interface JoinerSettings {
  /** Where the runtime keeps the pods' network namespaces. */
  readonly folder: string;
  readonly tableSize: number;
}

export class PodJoiner {
  private readonly cluster: Cluster;
  private readonly translator = new Translator(() => false);
  private services: readonly Service[] = [];
  /** By sandbox: a description of what it has joined, or else why it could not. */
  private states = new Map<string, { joined?: string; failure?: string }>();
  private readonly chore = new Chore(
    "join this node's pods",
    () => this.cluster.hasListed,
    () => this.update(),
  );

  constructor(
    client: Client,
    private readonly settings: JoinerSettings,
  ) {
    this.cluster = new Cluster(client, () => this.chore.request());
  }

  start(): void {
    this.cluster.start();
    this.chore.start();
  }

  stop(): Promise<void> {
    this.cluster.stop();
    return this.chore.stop();
  }

  private async update(): Promise<void> {
    const bundles = this.cluster.bundles();
    const translations = this.translator.translate(bundles, publishedAddresses, this.services);
    this.services = translations.flatMap(({ services }) => services);
    const [entries, unknown] = [
      entriesByAddress(this.services),
      podsOfUnknownServices(bundles, translations),
    ];

    const sandboxes = listSandboxes(this.settings.folder);
    this.states = new Map(sandboxes.map(({ identity }) => [identity, this.states.get(identity) ?? {}]));
    for (const sandbox of sandboxes) {
      const selected = sandbox.addresses.flatMap((address) => entries.get(address) ?? []);
      await this.settle(
        sandbox,
        selected,
        sandbox.addresses.some((address) => unknown.has(address)),
      );
    }
    this.chore.request(RESCAN_MS);
  }

  /** One pod's failure holds up no other. `isInDoubt`: it may have joined a Service whose settings are unknown. */
  private async settle(
    { path, identity }: Sandbox,
    selected: readonly Selected[],
    isInDoubt: boolean,
  ): Promise<void> {
    const [state, wanted] = [this.states.get(identity), describe(selected)];
    if (state?.joined === wanted) return;
    try {
      const names = await withJoined((joined) => joined?.plan.services.map(({ name }) => name) ?? [], path);
      // A pod that runs `join` itself has services of other names.
      if (names.some((name) => !ownerOf(name)) || (isInDoubt && names.some(isMissingFrom(selected)))) return;
      if (selected.length > 0) await this.join(path, selected);
      else if (names.length > 0 && (await leave(path)))
        log.info(`the pod in ${path} has left ${listed(names, 'and')}`);
      this.states.set(identity, { joined: wanted });
    } catch (error) {
      if (String(error) !== state?.failure) log.failure(`join the pod in ${path}`, error);
      this.states.set(identity, { failure: String(error) });
    }
  }

  private async join(namespace: string, selected: readonly Selected[]): Promise<void> {
    const { plan, warnings } = await join({ namespace, selected, tableSize: this.settings.tableSize });
    const pod = selected[0].server.name;
    log.info(
      `pod ${pod} has joined ${listed(
        plan.services.map(({ name }) => name),
        'and',
      )}`,
    );
    for (const warning of warnings) log.warning(`pod ${pod}: ${warning}`);
  }
}

function isMissingFrom(selected: readonly Selected[]): (name: string) => boolean {
  return (name) => !selected.some(({ service }) => service.name === name);
}

/** Pods that are not ready too, so that they have joined by the time they are. */
function entriesByAddress(services: readonly Service[]): Map<string, Selected[]> {
  const entries = new Map<string, Selected[]>();
  for (const service of services.filter(({ forward }) => forward === 'join')) {
    for (const server of service.servers)
      entries.set(server.address, [...(entries.get(server.address) ?? []), { service, server }]);
  }
  return entries;
}

/** A Service that has been bad since this process started may still run on the balancers, with its last good settings. */
function podsOfUnknownServices(
  bundles: readonly Bundle[],
  translations: readonly Translation[],
): Set<string> {
  const slices = bundles.flatMap(({ slices }, at) =>
    translations[at].problem && translations[at].services.length === 0 ? slices : [],
  );
  return new Set(slices.flatMap(({ endpoints }) => endpoints?.flatMap(({ addresses }) => addresses) ?? []));
}

/** All that `join` takes from a service. The other pods are no part of it, so they come and go unnoticed. */
function describe(selected: readonly Selected[]): string {
  return JSON.stringify(
    selected.map(
      ({ service: { name, listen, protocols, tunnel, idleTimeoutMs }, server: { address, port } }) => [
        ...[name, listen, protocols, tunnel, idleTimeoutMs],
        ...[address, port],
      ],
    ),
  );
}
