// `attach`: which interfaces, in which mode, and over which running balancer.

import type { Config } from '../../config/index.js';
import { OperatorError } from '../../errors.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';
import { withLock } from '../../kernel/lock.js';
import { linkNamed } from '../../loader/interfaces.js';
import { requireKernelBtf, requirePrivilege, requireUnpreemptedXdp } from '../../loader/requirements.js';
import type { Balancer } from '../balancer.js';
import { findBalancers } from '../find.js';
import { requireUsable } from '../host/attach-checks.js';
import { mayBeMended } from '../install/fallbacks.js';
import { install, type Installation, type Installed } from '../install/install.js';
import { conclude, inquire } from '../install/waits.js';
import type { AttachMode, ConfigSource } from '../manifest.js';

export interface AttachRequest extends Pick<Installation, 'forewarn'> {
  readonly interfaces: readonly string[];
  readonly mode: AttachMode | 'auto';
  readonly config: Config;
  readonly source: ConfigSource;
  /** No agent will be started. */
  readonly oneshot?: boolean;
}

/** Over a running balancer, the interfaces named replace those that it had. */
export async function attach({
  interfaces,
  mode,
  config,
  source,
  oneshot,
  forewarn,
}: AttachRequest): Promise<Installed> {
  const devices = listLinks();
  const links = interfaces.map((name) => linkNamed(name, devices));
  requirePrivilege();
  requireKernelBtf();
  requireUnpreemptedXdp();

  const isUnattended = (previous?: Balancer): boolean => !!oneshot && !previous?.agentRuns;
  const inquiry = await withPrevious(links, (previous) => inquire(config, previous, isUnattended(previous)));
  const installed = await withLock(() =>
    withPrevious(links, (previous) => {
      const modeFor = ({ index, loopback }: Link): AttachMode | 'auto' => {
        if (loopback && (mode === 'auto' || links.length > 1)) return 'generic';
        if (previous && mayBeMended(previous.manifest, index)) return mode;
        // Changing the mode would open a gap, so that takes an explicit request.
        const current = previous?.links.find(({ ifindex }) => ifindex === index)?.mode;
        return mode === 'auto' ? (current ?? mode) : mode;
      };
      return install({
        config,
        source,
        previous,
        inquiry,
        forewarn,
        modeIsStated: mode !== 'auto',
        unattended: isUnattended(previous),
        modes: new Map(links.map((link) => [link.index, modeFor(link)])),
      });
    }),
  );
  installed.warnings.push(...(await conclude(installed)));
  return installed;
}

async function withPrevious<T>(links: readonly Link[], use: (previous?: Balancer) => Promise<T>): Promise<T> {
  links.forEach(requireUsable);
  const running = findBalancers();
  try {
    return await use(balancerToTakeOver(running, links));
  } finally {
    running.forEach((balancer) => balancer.close());
  }
}

function balancerToTakeOver(running: readonly Balancer[], links: readonly Link[]): Balancer | undefined {
  const isNamed = ({ ifindex }: { ifindex: number }): boolean => links.some(({ index }) => index === ifindex);
  const [first, second] = running.filter((balancer) => balancer.links.some(isNamed));
  if (second) {
    throw new OperatorError(
      `separate balancers are attached to ${first.name} and to ${second.name}`,
      `Detach one first: quiclb-xdp detach ${second.links[0].name}`,
    );
  }
  const requested = first?.links.filter(({ implicit }) => !implicit) ?? [];
  if (requested.length > 0 && !requested.some(isNamed)) {
    throw new OperatorError(
      `the balancer on ${first.name} already uses loopback, for servers on this host`,
      `Serve both from one balancer: quiclb-xdp attach ${first.name} ${links.map(({ name }) => name).join(' ')}`,
    );
  }
  return first;
}
