// Keeps this node's balancer in step with the cluster. Each change is an ordinary reload.

import type { V1Service } from '@kubernetes/client-node';
import { log } from '../agent/log.js';
import type { Balancer } from '../balancer/balancer.js';
import { changeBalancer } from '../balancer/commands/change.js';
import { asWarning } from '../balancer/host/findings.js';
import { install } from '../balancer/install/install.js';
import { modesOf } from '../balancer/install/modes.js';
import { conclude } from '../balancer/install/waits.js';
import type { AttachMode, ConfigSource, Manifest } from '../balancer/manifest.js';
import type { Config } from '../config/model.js';
import { Tap } from '../kernel/sockets/tap.js';
import { type Holders, ownedAddresses } from './addresses/ownership.js';
import type { Pool } from './addresses/pool.js';
import type { Bundle } from './api/cluster.js';
import { nameOf } from './names.js';
import { Problem } from './problem.js';
import { Reach } from './reach.js';
import { admit } from './translate/admit.js';
import { type Translation, Translator } from './translate/translator.js';

export const SOURCE: ConfigSource = { path: 'the Kubernetes API', workingDirectory: '/', isCluster: true };

/** From the command line. */
export type Settings = Omit<Config, 'services'>;

/** What is known of a generation without holding it open. */
interface Running {
  readonly manifest: Pick<Manifest, 'id' | 'generation' | 'source'>;
  readonly config: Config;
  readonly modes: ReadonlyMap<number, AttachMode>;
}

export class Installer {
  /** What is in effect, for each Service in the version that was installed. */
  outcomes: ReadonlyMap<V1Service, Translation> = new Map();
  private running!: Running;
  private holders: Holders = new Map();
  private readonly translator = new Translator(
    (address) => this.holders.has(address) || this.pool.has(address),
  );
  private readonly reach = new Reach();
  private logged: ReadonlySet<string> = new Set();

  constructor(
    private readonly pool: Pool,
    private readonly settings: Settings,
  ) {}

  /** Whether some pods should be tried again, though nothing in the cluster has changed. */
  get isIncomplete(): boolean {
    return this.reach.leavesSomeOut;
  }

  /** Returns whether the generation is news. The agent may bring one that a later one has replaced already. */
  follow(balancer: Balancer): boolean {
    const { id, generation, source } = balancer.manifest;
    if (generation <= this.running?.manifest.generation) return false;
    this.running = {
      manifest: { id, generation, source },
      config: balancer.config,
      modes: modesOf(balancer),
    };
    return true;
  }

  async update(bundles: readonly Bundle[], holders: Holders): Promise<void> {
    const { config, modes, manifest } = this.running;
    this.holders = holders;
    const owned = ownedAddresses(
      bundles.map(({ service }) => service),
      holders,
      this.pool,
    );
    const translations = this.translator.translate(
      bundles,
      (service) => owned.get(service) ?? [],
      config.services,
    );
    const outcomes = admit(
      await this.reach.filter(translations.map(withinMeans), config, modes),
      config.services,
    );

    const services = outcomes.flatMap((outcome) => outcome.services);
    const isSame =
      services.length === config.services.length &&
      services.every((each, at) => each === config.services[at]);
    // Somebody may have attached a file meanwhile. Another controller's settings stay, as it is about to take over.
    if (!manifest.source.isCluster) await this.install({ ...this.settings, services });
    else if (!isSame) await this.install({ ...config, services });
    this.outcomes = new Map(outcomes.map((outcome) => [outcome.source, outcome]));
    this.logNews(outcomes);
  }

  private async install(config: Config): Promise<void> {
    const installed = await changeBalancer(this.running.manifest.id, (previous) =>
      install({
        config,
        source: SOURCE,
        modes: modesOf(previous),
        previous,
        following: true,
        keepsPaths: true,
        forewarn: log.warning,
      }),
    );
    if (!installed) return;
    try {
      this.follow(installed.balancer);
      this.running = { ...this.running, config };
      (await conclude(installed)).forEach(log.warning);
    } finally {
      installed.balancer.close();
    }
  }

  /** Each line once, for as long as it holds. Only the leader's findings become Events. */
  private logNews(outcomes: readonly Translation[]): void {
    const lines = outcomes.flatMap(({ source, problem, warnings }) =>
      [...(problem ? [asWarning(problem)] : []), ...warnings].map((text) => `${nameOf(source)}: ${text}`),
    );
    lines.filter((line) => !this.logged.has(line)).forEach(log.warning);
    this.logged = new Set(lines);
  }
}

/** An agent that has Retry to serve and can make no tap refuses to start, which would stop every Service's updates. */
function withinMeans(translation: Translation): Translation {
  if (!translation.services.some(({ retry }) => retry) || Tap.isAvailable()) return translation;
  const cause =
    'Retry needs /dev/net/tun, which the controller may not open, so the Service is balanced without it';
  return {
    ...translation,
    services: translation.services.map((service) => ({ ...service, retry: undefined })),
    problem:
      translation.problem ?? new Problem('Invalid', cause, "Allow that device in the controller's pod."),
  };
}
