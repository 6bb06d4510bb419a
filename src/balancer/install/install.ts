// Makes a configuration live. The first attach, a reload and an upgrade all come through here.

import type { SlottedService } from '../../compile/slots.js';
import type { Config } from '../../config/index.js';
import type { Balancer } from '../balancer.js';
import { discover } from '../discovery/discover.js';
import { lookupWarnings } from '../discovery/warnings.js';
import { updateRoutesAndWarn, withdrawRoutes } from '../host/announce.js';
import { carrierWarnings } from '../host/carrier-drops.js';
import { CarrierWatch } from '../host/carrier.js';
import { inspectHost, type HostReport, type HostTopology } from '../host/inspect.js';
import { refreshReplyRoutes } from '../host/reply-routes.js';
import type { ConfigSource } from '../manifest.js';
import { fallbackWarnings } from './fallbacks.js';
import { NOTHING_TO_RESTORE, planRestore } from './host-settings.js';
import { InterimPrograms } from './interim-programs.js';
import { swapMigrating } from '../migrate/migration.js';
import { ModeChoice, type ModeRequest } from './modes.js';
import { findOrphans } from './orphans.js';
import { plan } from './plan.js';
import { cardResetWarnings, refuseProblems, reportWarnings, requireFreeLoopback } from './preflight.js';
import { prepare, type Effect, type Prepared } from './prepare.js';
import { forgetStaleHealth, goOnWithoutAgent } from './stale-health.js';
import { AttachRefused, failureAfterSwap, swap, swapInPlace } from './swap.js';
import type { Inquiry, Unconcluded } from './waits.js';

export interface Installation extends ModeRequest {
  readonly config: Config;
  readonly source: ConfigSource;
  readonly previous?: Balancer;
  /** The host or DNS changed under a running balancer: serve what can be served, rather than refuse. */
  readonly following?: boolean;
  /**
   * A service that is the very object that runs keeps the paths to its servers, which the agent follows anyway. That
   * spares thousands of look-ups. Only for servers that ask nothing of the links, as those on this host or of another family do.
   */
  readonly keepsPaths?: boolean;
  /** Without it, `config` has its servers from DNS already. */
  readonly inquiry?: Inquiry;
  /** No agent runs, and none is about to. */
  readonly unattended?: boolean;
  /** Takes what the operator should hear before it happens. */
  readonly forewarn?: (warning: string) => void;
}

export interface Installed extends Unconcluded {
  /** The caller closes it. */
  readonly balancer: Balancer;
  readonly effect: Effect;
  readonly warnings: string[];
}

/** An installation under way. It takes one more attempt for each interface that refuses native mode. */
interface Job extends Installation {
  readonly choice: ModeChoice;
  readonly carrier: CarrierWatch;
  readonly interim: InterimPrograms;
  /** How long to wait for a neighbour's address. */
  readonly patienceMs: number;
}

// Covers one lost ARP or neighbour solicitation.
const NEIGHBOUR_PATIENCE_MS = 1200;

/** Holding the lock. If it throws, nothing has changed, unless the error says so. */
export async function install(installation: Installation): Promise<Installed> {
  const { previous, following, inquiry, unattended = false } = installation;
  const config = inquiry
    ? discover(installation.config, inquiry.answers, previous, unattended)
    : installation.config;

  const job: Job = {
    ...installation,
    config,
    choice: new ModeChoice(installation, previous),
    carrier: new CarrierWatch(following ? [] : [...installation.modes.keys()]),
    interim: new InterimPrograms(),
    patienceMs: following ? 0 : NEIGHBOUR_PATIENCE_MS,
  };
  try {
    const installed = await attemptUntilAccepted(job);
    installed.warnings.push(...(inquiry?.warnings ?? []), ...config.services.flatMap(lookupWarnings));
    return installed;
  } finally {
    job.interim.release();
  }
}

async function attemptUntilAccepted(job: Job): Promise<Installed> {
  for (let isFirst = true; ; isFirst = false) {
    try {
      return await attempt(job, isFirst);
    } catch (error) {
      if (!(error instanceof AttachRefused)) throw error;
      job.choice.fallBack(error);
      // The attempt may have reset a card.
      await job.carrier.regained();
    }
  }
}

async function attempt(job: Job, isFirst: boolean): Promise<Installed> {
  const host = await inspect(job);
  const prepared = prepareGeneration(job, host.topology);
  const { balancer, effect, migration } = prepared;
  let isSwapped = false;
  try {
    const replyRoutes = await refreshReplyRoutes(balancer, job.patienceMs);
    if (isFirst) forewarn(job, cardResetWarnings(job.choice.modes, job.previous));
    const migrated = goLive(job, prepared, host.topology);
    isSwapped = true;
    forgetStaleHealth(balancer);
    const resetLinks = effect === 'program' && !job.carrier.isIntact ? job.carrier : undefined;
    const leavesRoutesToAgent = !job.previous && !job.unattended;
    const warnings = [
      ...fallbackWarnings(balancer.manifest, balancer.links),
      ...migrated,
      ...reportWarnings(host),
      ...replyRoutes.warnings,
      ...(job.unattended ? goOnWithoutAgent(balancer) : []),
      ...(resetLinks || leavesRoutesToAgent ? [] : updateRoutesAndWarn(balancer)),
    ];
    const orphans = job.previous ? findOrphans(job.previous, balancer) : [];
    return { balancer, effect, warnings, resetLinks, leavesRoutesToAgent, orphans };
  } catch (error) {
    // The swap itself has steps that come after the point of no return.
    isSwapped ||= job.previous?.isCurrent() === false && balancer.isCurrent();
    balancer.close();
    if (isSwapped) throw failureAfterSwap(balancer, error);
    if (job.previous?.isCurrent()) updateRoutesAndWarn(job.previous);
    throw error;
  } finally {
    migration?.close();
  }
}

function keptServices({ config, previous, keepsPaths }: Job): SlottedService[] {
  const wanted = new Set(config.services);
  return keepsPaths && previous ? previous.services.filter(({ service }) => wanted.has(service)) : [];
}

async function inspect(job: Job): Promise<HostReport> {
  const { config, choice, patienceMs, previous, following } = job;
  const kept = new Set(keptServices(job).map(({ service }) => service));
  const services = config.services.map((service) =>
    kept.has(service) ? { ...service, servers: [] } : service,
  );
  const host = await inspectHost({
    config: { ...config, services },
    modes: choice.modes,
    patienceMs,
    previous,
  });
  if (!following) refuseProblems(host);
  for (const link of host.topology.links) if (link.implicit) requireFreeLoopback(link, previous);
  return host;
}

function prepareGeneration(job: Job, topology: HostTopology): Prepared {
  const { config, source, previous, choice } = job;
  const restore = planRestore(topology.links, previous?.manifest.restore ?? NOTHING_TO_RESTORE);
  const planned = plan(config, source, topology, restore, previous);
  const manifest = { ...planned.manifest, fallbacks: choice.fallbacks };
  const keptRecords = new Map<number, Buffer>();
  for (const { servers } of keptServices(job))
    for (const { slot } of servers) keptRecords.set(slot, (previous as Balancer).serverRecord(slot).octets());
  return prepare({ ...planned, manifest, keptRecords }, previous, () =>
    forewarn(job, carrierWarnings(previous?.links ?? [])),
  );
}

/** Returns warnings. */
function goLive(job: Job, { balancer, effect, migration }: Prepared, topology: HostTopology): string[] {
  const { config, previous, interim } = job;
  if (previous) withdrawRoutes(previous.config, config);
  return swapMigrating(migration, () =>
    effect === 'program'
      ? swap(balancer, topology, interim, previous)
      : swapInPlace(balancer, topology, previous),
  );
}

function forewarn(job: Job, warnings: readonly string[]): void {
  // All at once, as the swap that follows would keep a second one waiting.
  if (warnings.length > 0) job.forewarn?.(warnings.join('\n'));
}
