// Puts a loaded generation on its interfaces: on all of them, or on none.

import { OperatorError } from '../../errors.js';
import { attachXdp, detachXdp } from '../../kernel/bpf/attach.js';
import { hasCode, SystemError } from '../../kernel/libc.js';
import { BALANCER_PROGRAM, openAttachedProgram } from '../../loader/interfaces.js';
import type { Balancer, BalancerLink } from '../balancer.js';
import { applyHostSettings, attachRelays, NOTHING_TO_RESTORE, undoHostSettings } from './host-settings.js';
import { retireSpareBank } from './fill-bank.js';
import type { InterimPrograms } from './interim-programs.js';
import type { HostTopology } from '../host/inspect.js';
import { carryRetryModes } from '../retry-mode.js';

/** An interface would not take the program. */
export class AttachRefused extends Error {
  constructor(
    readonly link: BalancerLink,
    readonly reason: SystemError,
  ) {
    super(reason.message);
  }
}

/** Without it, the operator would take an error to mean that nothing has changed. */
export function failureAfterSwap({ name }: Balancer, error: unknown): OperatorError {
  const remedy = error instanceof OperatorError ? error.remedy : undefined;
  return new OperatorError(
    `the new configuration is in effect on ${name}, but a later step failed: ${(error as Error).message}`,
    [remedy, 'Run the command again to complete it.'].filter(Boolean).join(' '),
  );
}

/** Atomic, unless the mode changes: the kernel then wants the old program off first. */
function replace(old: BalancerLink | undefined, next: BalancerLink | undefined): void {
  if (old && next && old.mode === next.mode)
    return attachXdp(next.ifindex, next.program, next.mode, old.program);
  if (old) detachXdp(old.ifindex, old.mode, old.program);
  try {
    if (next) attachXdp(next.ifindex, next.program, next.mode);
  } catch (error) {
    if (old) attachXdp(old.ifindex, old.program, old.mode);
    throw error;
  }
}

/** The order is such that, killed at any point, it leaves a balancer that forwards and that records all it changed. */
export function swap(
  next: Balancer,
  { links }: HostTopology,
  interim: InterimPrograms,
  previous?: Balancer,
): void {
  const before = previous?.manifest.restore ?? NOTHING_TO_RESTORE;
  const after = next.manifest.restore;
  const linkOf = (balancer: Balancer | undefined, ifindex: number): BalancerLink | undefined =>
    balancer?.links.find((link) => link.ifindex === ifindex);
  const oldLinks = previous?.links ?? [];
  const released = oldLinks.filter(({ ifindex }) => !linkOf(next, ifindex));

  if (!previous) carryRetryModes(next);
  const replaced: BalancerLink[] = [];
  // Those that may refuse come first, so that a refusal leaves the others untouched.
  const unchanged = next.links.filter(({ ifindex, mode }) => linkOf(previous, ifindex)?.mode === mode);
  const changing = next.links.filter((link) => !unchanged.includes(link));
  // A link that is forwarding must have its relay before its program asks for one.
  const firstRelayed = previous?.manifest.relays
    ? []
    : links.filter(({ ifindex }) => linkOf(previous, ifindex));
  try {
    attachRelays(firstRelayed, links, next);
    for (const link of [...changing, ...unchanged]) {
      try {
        replace(linkOf(previous, link.ifindex) ?? interim.on(link.ifindex), link);
      } catch (error) {
        throw error instanceof SystemError ? new AttachRefused(link, error) : error;
      }
      replaced.push(link);
    }
    applyHostSettings(links, next);
  } catch (error) {
    const added = replaced.filter(({ ifindex }) => !linkOf(previous, ifindex));
    undoHostSettings(ifindexesOf([...firstRelayed, ...added]), after, before);
    for (const link of replaced) {
      if (link.mode === 'native' && added.includes(link)) interim.keep(link);
      else replace(link, linkOf(previous, link.ifindex));
    }
    throw error;
  }

  if (!previous) return;
  carryRetryModes(next, previous);
  next.links.forEach((link) => replaceOnTap(next, link));
  undoHostSettings(ifindexesOf(next.manifest.relays ? released : oldLinks), before, after);
  for (const link of released) replace(link, undefined);
}

/** For a generation in the running programs. One store puts it in force, on all interfaces and taps at once. */
export function swapInPlace(next: Balancer, { links }: HostTopology, previous?: Balancer): void {
  // They are as before, unless a command was killed or someone has undone them.
  applyHostSettings(links, next);
  switchBanks(next, previous);
}

export function switchBanks(next: Balancer, previous?: Balancer): void {
  if (!next.bank.isLive) {
    next.bank.goLive();
    // Each flow then renews its state under the new configuration.
    next.map('recent_flows').mmap().fill(0);
  }
  carryRetryModes(next, previous);
  retireSpareBank(next);
}

export function ifindexesOf(links: readonly { readonly ifindex: number }[]): number[] {
  return links.map(({ ifindex }) => ifindex);
}

/** What the agent injects must see the new configuration too, by the time a reload returns. */
function replaceOnTap(balancer: Balancer, link: BalancerLink): void {
  const tap = balancer.runtime.get(`taps[${link.slot}]`);
  const old = tap ? openAttachedProgram(tap) : undefined;
  try {
    if (old?.name === BALANCER_PROGRAM && !ifindexesOf(balancer.links).includes(tap)) {
      attachXdp(tap, link.program, 'generic', old);
    }
  } catch (error) {
    // The agent has just closed the tap, or replaced the program itself.
    if (!hasCode(error, 'ENODEV', 'EEXIST')) throw error;
  } finally {
    old?.close();
  }
}
