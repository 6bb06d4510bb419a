// Makes a configuration live. The first attach, a reload and an upgrade all come through here.

import type { Config } from '../../config/index.js';
import { OperatorError } from '../../errors.js';
import { listLinks } from '../../kernel/netlink/links.js';
import { attachedProgramId } from '../../loader/interfaces.js';
import { updateRoutesAndWarn, withdrawRoutes } from '../host/announce.js';
import type { Balancer } from '../balancer.js';
import { forgetStaleHealth } from '../commands/drain.js';
import { discover } from '../discovery/discover.js';
import { lookupWarnings } from '../discovery/warnings.js';
import { explainRefusal, requireUsable } from '../host/attach-checks.js';
import { asWarning } from '../host/findings.js';
import { fallbackOf, fallbackWarnings } from './fallbacks.js';
import { CarrierWatch, resetWarnings } from '../host/carrier.js';
import { cardOf } from '../host/drivers.js';
import { attachPoints } from '../host/stacked-devices.js';
import { InterimPrograms } from './interim-programs.js';
import { NOTHING_TO_RESTORE, planRestore } from './host-settings.js';
import { swapMigrating } from './migrate.js';
import type { AttachMode, ConfigSource } from '../manifest.js';
import { plan } from './plan.js';
import { prepare, type Effect } from './prepare.js';
import { inspectHost, type HostReport } from '../host/inspect.js';
import { refreshReplyRoutes } from '../host/reply-routes.js';
import { tryNatSources } from '../host/nat-source-checks.js';
import { carrierWarnings } from '../host/carrier-drops.js';
import { AttachRefused, swap, swapInPlace } from './swap.js';

export interface Installation {
  readonly config: Config;
  readonly source: ConfigSource;
  /** By ifindex. `auto` tries native first. */
  readonly modes: ReadonlyMap<number, AttachMode | 'auto'>;
  /** The operator has asked for these very modes, so none is a fall-back. */
  readonly modeIsStated?: boolean;
  readonly previous?: Balancer;
  /** The host or DNS changed under a running balancer: serve what can be served, rather than refuse. */
  readonly following?: boolean;
  /** No agent runs, and none is about to. */
  readonly unattended?: boolean;
  /** Takes what the operator should hear before it happens. */
  readonly forewarn?: (warning: string) => void;
}

export interface Installed {
  /** The caller closes it. */
  readonly balancer: Balancer;
  readonly effect: Effect;
  readonly warnings: string[];
}

// Covers one lost ARP or neighbour solicitation.
const NEIGHBOUR_PATIENCE_MS = 1200;
const MAX_LISTED_SERVERS = 5;

/** The modes that a running balancer has, for installing over it. */
export function modesOf({ links, manifest }: Balancer): Map<number, AttachMode> {
  const wanted = links.filter((link) =>
    manifest.links.some(({ ifindex, implicit }) => ifindex === link.ifindex && !implicit),
  );
  return new Map(wanted.map(({ ifindex, mode }) => [ifindex, mode]));
}

/** Holding the lock. If it throws, nothing has changed. */
export async function install(installation: Installation): Promise<Installed> {
  const { previous, following, unattended = false } = installation;
  const config = following ? installation.config : await discover(installation.config, previous, unattended);
  const interim = new InterimPrograms();
  try {
    return await installOrFallBack({ ...installation, config }, interim);
  } finally {
    interim.release();
  }
}

async function installOrFallBack(installation: Installation, interim: InterimPrograms): Promise<Installed> {
  const { config, source, previous, following } = installation;
  const modes = new Map(
    [...installation.modes].map(([ifindex, mode]) => [ifindex, mode === 'auto' ? 'native' : mode] as const),
  );
  const fallbacks = (previous?.manifest.fallbacks ?? []).filter(
    ({ ifindex }) => installation.modes.get(ifindex) === 'generic' && !installation.modeIsStated,
  );
  // Before anything changes, as it waits for the network.
  const lostReplies = following ? [] : await tryNatSources(config);
  const carrier = new CarrierWatch(following ? [] : [...modes.keys()]);

  for (let isFirst = true; ; isFirst = false) {
    // An earlier attempt may have reset a card.
    if (!isFirst) await carrier.regained();
    const patienceMs = following ? 0 : NEIGHBOUR_PATIENCE_MS;
    const found = await inspectHost({ config, modes, patienceMs, previous });
    const { topology } = found;
    if (!following) refuseProblems(found);
    topology.links.filter(({ implicit }) => implicit).forEach((link) => requireFreeLoopback(link, previous));

    const restore = planRestore(topology.links, previous?.manifest.restore ?? NOTHING_TO_RESTORE);
    const planned = plan(config, source, topology, restore, previous);
    const manifest = { ...planned.manifest, fallbacks };
    const { balancer, migration, effect } = prepare({ ...planned, manifest }, previous, () =>
      carrierWarnings(previous?.links ?? []).forEach((warning) => installation.forewarn?.(warning)),
    );
    try {
      const replyRoutes = await refreshReplyRoutes(balancer, patienceMs);
      if (isFirst) warnOfResets(modes, installation);
      if (previous) withdrawRoutes(previous.config, config);
      const migrated = swapMigrating(migration, () =>
        effect === 'program'
          ? swap(balancer, topology, interim, previous)
          : swapInPlace(balancer, topology, previous),
      );
      const settled = [
        ...replyRoutes.warnings,
        ...(effect === 'program' ? await carrier.regained() : []),
        ...forgetStaleHealth(balancer, !!installation.unattended),
        ...updateRoutesAndWarn(balancer),
      ];
      return {
        balancer,
        effect,
        warnings: [
          ...fallbackWarnings(balancer.manifest, balancer.links),
          ...migrated,
          ...reportWarnings(found),
          ...lostReplies,
          ...config.services.flatMap(lookupWarnings),
          ...settled,
        ],
      };
    } catch (error) {
      balancer.close();
      if (previous?.isCurrent()) updateRoutesAndWarn(previous);
      if (!(error instanceof AttachRefused)) throw error;

      const { ifindex, name, mode } = error.link;
      const explanation = explainRefusal(error);
      if (mode !== 'native' || installation.modes.get(ifindex) !== 'auto') {
        throw (
          explanation ??
          new OperatorError(
            `the driver of ${name} has no native XDP`,
            'Use --mode generic, or leave --mode out.',
          )
        );
      }
      if (explanation)
        fallbacks.push(
          fallbackOf(
            ifindex,
            `${explanation.message}, so generic mode is used, which is slower. ${explanation.remedy}`,
          ),
        );
      modes.set(ifindex, 'generic');
    } finally {
      migration?.close();
    }
  }
}

function warnOfResets(modes: ReadonlyMap<number, AttachMode>, { previous, forewarn }: Installation): void {
  const wasNative = (index: number): boolean =>
    previous?.links.some(({ ifindex, mode }) => ifindex === index && mode === 'native') ?? false;
  const devices = listLinks();
  const cards = devices
    .filter(({ index }) => modes.get(index) === 'native' && !wasNative(index))
    // A bond hands its program to its ports.
    .flatMap((device) => (device.kind === 'bond' ? attachPoints(device, devices) : device));
  for (const warning of resetWarnings(cards.map(cardOf))) forewarn?.(warning);
}

function refuseProblems({ problems }: HostReport): void {
  if (problems.length === 1) throw problems[0];
  if (problems.length === 0) return;
  throw new OperatorError(problems.map(({ message, remedy }) => `${message}\n  ${remedy}`).join('\n'));
}

function requireFreeLoopback(
  { ifindex, name }: { ifindex: number; name: string },
  previous?: Balancer,
): void {
  if (previous?.links.some((link) => link.ifindex === ifindex)) return;
  requireUsable({ index: ifindex, name, ethernet: false, loopback: true });
  if (attachedProgramId(ifindex) === undefined) return;
  throw new OperatorError(
    `a server on this host needs ${name}, which another balancer is attached to`,
    `Serve both from one balancer, by naming ${name} too in this command.`,
  );
}

export function reportWarnings({ problems, notes, unreachable }: HostReport): string[] {
  const servers = [...unreachable].map(
    ([address, why]) => `packets for server ${address} are dropped for now: ${why}`,
  );
  const more = servers.length - MAX_LISTED_SERVERS;
  return [
    ...problems.map(asWarning),
    ...notes,
    ...servers.slice(0, MAX_LISTED_SERVERS),
    ...(more > 0 ? [`${more} more servers cannot be reached`] : []),
  ];
}
