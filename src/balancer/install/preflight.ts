// What an install refuses, or warns of, from its look at the host.

import { OperatorError } from '../../errors.js';
import { listLinks } from '../../kernel/netlink/links.js';
import { attachedProgramId } from '../../loader/interfaces.js';
import type { Balancer } from '../balancer.js';
import { requireUsable } from '../host/attach-checks.js';
import { resetWarnings } from '../host/carrier.js';
import { cardOf } from '../host/drivers.js';
import { asWarning } from '../host/findings.js';
import type { HostReport } from '../host/inspect.js';
import { attachPoints } from '../host/stacked-devices.js';
import type { AttachMode } from '../manifest.js';

const MAX_LISTED_SERVERS = 5;

export function refuseProblems({ problems }: HostReport): void {
  if (problems.length === 1) throw problems[0];
  if (problems.length === 0) return;
  throw new OperatorError(problems.map(({ message, remedy }) => `${message}\n  ${remedy}`).join('\n'));
}

export function requireFreeLoopback(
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

/** For the cards that reset their link when they first get a native program. */
export function cardResetWarnings(modes: ReadonlyMap<number, AttachMode>, previous?: Balancer): string[] {
  const wasNative = (index: number): boolean =>
    previous?.links.some(({ ifindex, mode }) => ifindex === index && mode === 'native') ?? false;
  const devices = listLinks();
  const cards = devices
    .filter(({ index }) => modes.get(index) === 'native' && !wasNative(index))
    // A bond hands its program to its ports.
    .flatMap((device) => (device.kind === 'bond' ? attachPoints(device, devices) : device));
  return resetWarnings(cards.map(cardOf));
}
