// Follows the servers that DNS names. Each change is an ordinary reload, so the manifest is its only record.

import type { Balancer } from '../../balancer/balancer.js';
import { changeBalancer } from '../../balancer/commands/change.js';
import { answerKey, applyNews, TURN_MS } from '../../balancer/discovery/discover.js';
import { lookupWarnings } from '../../balancer/discovery/warnings.js';
import { inspectHost } from '../../balancer/host/inspect.js';
import { install } from '../../balancer/install/install.js';
import { modesOf } from '../../balancer/install/modes.js';
import { formatEndpoint } from '../../config/values/address.js';
import { discoveredIn, hasLookups } from '../../config/service/lookups.js';
import type { Config, Server, Service } from '../../config/model.js';
import { counted, grouped } from '../../config/values/text.js';
import { log } from '../log.js';
import type { AgentPart } from '../part.js';
import { PeriodicTask } from '../periodic-task.js';
import { IdleWatch } from './idle.js';
import { Poller } from './poller.js';

const LOOK_UP = 'look the servers up';
const IDLE_CHECK_MS = 1000;
const PAUSE_AFTER_FAILURE_MS = 5000;
const NEIGHBOUR_PATIENCE_MS = 300;
const MAX_LISTED_SERVERS = 5;

// However fast the records change, reloads take at most this share of the agent's time.
const MAX_DUTY = 0.25;

export class Discoverer implements AgentPart {
  private readonly stopping = new AbortController();
  private readonly idleWatch = new IdleWatch();
  private readonly poller = new Poller(
    async (service, lookup) => {
      const { lookUp } = await import('../../balancer/discovery/look-up.js');
      return lookUp(service, lookup, this.stopping.signal);
    },
    () => performance.now(),
  );
  private balancer?: Balancer;
  /** It does not wait for the answers, so that a mute name holds up no other. */
  private readonly asking = new PeriodicTask({ action: LOOK_UP }, () => {
    this.poller.askDue().catch((error) => log.failure(LOOK_UP, error));
  });
  private readonly applying = new PeriodicTask(
    {
      action: 'follow a change of the servers',
      maxDuty: MAX_DUTY,
      pauseAfterFailureMs: PAUSE_AFTER_FAILURE_MS,
    },
    (throttle) => throttle.chargeAsync(() => this.apply(performance.now())),
  );
  private idleCheckAt = 0;

  /** Logs each warning once while it holds. `warnings` are those that the operator has already seen. */
  constructor(private warnings: ReadonlySet<string>) {}

  reconfigure(balancer: Balancer): void {
    const { config } = balancer;
    this.balancer = balancer;
    this.poller.plan(config);
    const warnings = config.services.flatMap(lookupWarnings);
    warnings.filter((warning) => !this.warnings.has(warning)).forEach(log.warning);
    this.warnings = new Set(warnings);
    for (const task of [this.asking, this.applying]) {
      if (hasLookups(config)) task.start(TURN_MS);
      else void task.stop();
    }
  }

  async stop(): Promise<void> {
    this.balancer = undefined;
    this.stopping.abort();
    await Promise.all([this.asking.stop(), this.applying.stop()]);
  }

  private async apply(now: number): Promise<void> {
    const { balancer } = this;
    const { outcomes, done } = this.poller.fresh();
    const checksIdle = now >= this.idleCheckAt;
    if (!balancer || (outcomes.size === 0 && !checksIdle) || !balancer.isCurrent()) return;
    if (checksIdle) this.idleCheckAt = now + IDLE_CHECK_MS;
    const idle = new Set(checksIdle ? await this.idleWatch.idleServers(balancer, now) : []);
    if (this.balancer !== balancer || (outcomes.size === 0 && idle.size === 0)) return;

    const { config: before, manifest } = balancer;
    const idleIn = new Map(
      before.services.map((each) => [
        each,
        new Set(each.servers.filter((one) => idle.has(one)).map(formatEndpoint)),
      ]),
    );
    const config = applyNews(
      before,
      (service, lookup) => outcomes.get(answerKey(service, lookup)),
      (service, target) => idleIn.get(service)?.has(formatEndpoint(target)) ?? false,
    );
    if (JSON.stringify(discoveredIn(config)) === JSON.stringify(discoveredIn(before))) return done();

    // A newcomer's next hop must be known before its first packet. The wait for it holds no lock.
    await inspectHost({ config, modes: modesOf(balancer), patienceMs: NEIGHBOUR_PATIENCE_MS });
    await changeBalancer(manifest.id, async (previous) => {
      // After a reload or a take-over, the outcomes wait for the new generation, or are dropped with this agent.
      if (this.balancer !== balancer || previous.manifest.generation !== manifest.generation) return;
      const modes = modesOf(previous);
      (await install({ config, source: manifest.source, modes, previous, following: true })).balancer.close();
      done();
      changesOf(before, config).forEach(log.info);
    });
  }
}

function changesOf(before: Config, after: Config): string[] {
  return after.services.flatMap((service, index) => changesIn(before.services[index], service));
}

function changesIn(before: Service, after: Service): string[] {
  const [was, is] = [before, after].map(({ servers }) => new Map(servers.map((each) => [each.name, each])));
  const line = (servers: Server[], news: string): string[] => {
    const more = servers.length - MAX_LISTED_SERVERS;
    const names = servers.slice(0, MAX_LISTED_SERVERS).map(({ name }) => name);
    const list = names.join(', ') + (more > 0 ? ` and ${grouped(more)} more` : '');
    return servers.length > 0 ? [`${after.name}: ${counted(servers.length, 'server')} ${news}: ${list}`] : [];
  };
  const isLive = (server?: Server): boolean => server !== undefined && !server.leaving;
  const recovered = (after.lookups ?? []).filter(
    ({ found }, index) => before.lookups?.[index].found?.failure && !found?.failure,
  );
  return [
    ...recovered.map(({ name }) => `${name} of ${after.name} has a good answer again`),
    ...line(
      after.servers.filter((each) => isLive(each) && !isLive(was.get(each.name))),
      'joined',
    ),
    ...line(
      after.servers.filter((each) => each.leaving && isLive(was.get(each.name))),
      'left DNS, and will drain',
    ),
    ...line(
      before.servers.filter(({ name }) => !is.has(name)),
      'removed',
    ),
  ];
}
