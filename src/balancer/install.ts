// Makes a configuration live. The first attach, a reload and an upgrade all come through here.

import type { Config } from '../config/index.js';
import { OperatorError } from '../errors.js';
import { updateRoutesAndWarn, withdrawRoutes } from './announce.js';
import type { Balancer } from './balancer.js';
import { forgetStaleHealth } from './drain.js';
import { explainRefusal, hostWarnings, requireUsable } from './host-checks.js';
import { NOTHING_TO_RESTORE, planRestore } from './host-settings.js';
import { loadBalancer } from './load.js';
import type { AttachMode, ConfigSource } from './manifest.js';
import { plan } from './plan.js';
import { survey, type Survey } from './survey.js';
import { AttachRefused, swap } from './swap.js';
import { attachedProgramId } from './balancer.js';

export interface Installation {
  readonly config: Config;
  readonly source: ConfigSource;
  /** By ifindex. `auto` tries native first. */
  readonly modes: ReadonlyMap<number, AttachMode | 'auto'>;
  readonly previous?: Balancer;
  /** The host changed under a running balancer: serve what can be served, rather than refuse. */
  readonly following?: boolean;
  /** No agent runs, and none is about to. */
  readonly unattended?: boolean;
}

export interface Installed {
  /** The caller closes it. */
  readonly balancer: Balancer;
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
  const { config, source, previous, following } = installation;
  const modes = new Map(
    [...installation.modes].map(([ifindex, mode]) => [ifindex, mode === 'auto' ? 'native' : mode] as const),
  );
  const fallbacks: string[] = [];

  for (let patienceMs = following ? 0 : NEIGHBOUR_PATIENCE_MS; ; patienceMs = 0) {
    const found = await survey({ config, modes, patienceMs, previous });
    const { topology } = found;
    if (!following) refuseProblems(found);
    topology.links.filter(({ implicit }) => implicit).forEach((link) => requireFreeLoopback(link, previous));

    const restore = planRestore(topology.links, previous?.manifest.restore ?? NOTHING_TO_RESTORE);
    const blueprint = plan(config, source, topology, restore, previous);
    const balancer = loadBalancer(blueprint, previous);
    try {
      if (previous) withdrawRoutes(previous.config, config);
      swap(balancer, topology, previous);
      const settled = [
        ...forgetStaleHealth(balancer, !!installation.unattended),
        ...updateRoutesAndWarn(balancer),
      ];
      return {
        balancer,
        warnings: [...fallbacks, ...hostWarnings(blueprint), ...surveyWarnings(found), ...settled],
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
          `${explanation.message}, so generic mode is used, which is slower. ${explanation.remedy}`,
        );
      modes.set(ifindex, 'generic');
    }
  }
}

function refuseProblems({ problems }: Survey): void {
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

export function surveyWarnings({ problems, notes, unreachable }: Survey): string[] {
  const servers = [...unreachable].map(
    ([address, why]) => `packets for server ${address} are dropped for now: ${why}`,
  );
  const more = servers.length - MAX_LISTED_SERVERS;
  return [
    ...problems.map(({ message, remedy }) => `${message}. ${remedy}`),
    ...notes,
    ...servers.slice(0, MAX_LISTED_SERVERS),
    ...(more > 0 ? [`${more} more servers cannot be reached`] : []),
  ];
}
