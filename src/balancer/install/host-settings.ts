// What a balancer changes on the host besides XDP: the tc relay, and two settings of loopback.

import { linkTable, needsRelay, relayMark } from '../../compile/links.js';
import type { TopologyLink } from '../../compile/topology.js';
import { OperatorError } from '../../errors.js';
import { attachTc, detachTc, hasClsact, removeClsactIfEmpty } from '../../kernel/bpf/attach.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { hasCode } from '../../kernel/libc.js';
import { listLinks } from '../../kernel/netlink/links.js';
import { readSysctl, writeSysctl } from '../../kernel/sysctl.js';
import { setConstants } from '../../loader/fill.js';
import { openObject } from '../../loader/objects.js';
import type { Balancer } from '../balancer.js';
import type { Restore } from '../manifest.js';
import { putRelayFirst, RELAY_PROGRAM, RELAY_SLOT, removeTcxRelays } from './relay-order.js';

type NamedLink = TopologyLink & { readonly name: string };

export const NOTHING_TO_RESTORE: Restore = { sysctls: {}, qdiscs: [] };

/**
 * Packets that we put on loopback are routed afresh, and would be refused for their local addresses.
 * Set on loopback alone, these admit nothing from the network.
 */
function wantedSysctls(links: readonly NamedLink[]): string[] {
  const name = links.find(({ loopback }) => loopback)?.name;
  return name ? ['route_localnet', 'accept_local'].map((setting) => `net/ipv4/conf/${name}/${setting}`) : [];
}

/** What must be recorded before `applyHostSettings`, given what is already recorded. */
export function planRestore(links: readonly NamedLink[], recorded: Restore): Restore {
  const relayed = needsRelay(links) ? links.map(({ ifindex }) => ifindex) : [];
  return {
    sysctls: Object.fromEntries(
      wantedSysctls(links).map((path) => [path, recorded.sysctls[path] ?? readSysctl(path)]),
    ),
    qdiscs: relayed.filter((ifindex) => recorded.qdiscs.includes(ifindex) || !hasClsact(ifindex)),
  };
}

export function applyHostSettings(links: readonly NamedLink[], balancer: Balancer): void {
  enableSysctls(wantedSysctls(links));
  attachRelays(links, links, balancer);
}

/** Puts on each of `from` a relay that can send to all `links`, if the balancer needs one. */
export function attachRelays(
  from: readonly NamedLink[],
  links: readonly NamedLink[],
  balancer: Balancer,
): void {
  const { manifest } = balancer;
  if (!manifest.relays || from.length === 0) return;

  const object = openObject('relay');
  try {
    setConstants(object, {
      links: linkTable(links),
      relay_mark: relayMark(Buffer.from(manifest.secret, 'hex')),
    });
    for (const name of ['kernel_handoffs', 'relay_wrappers']) object.reuseMap(name, balancer.map(name));
    object.load();
    const program = object.program(RELAY_PROGRAM);
    try {
      for (const link of from) attachRelay(link, program);
    } finally {
      program.close();
    }
  } finally {
    object.close();
  }
}

function enableSysctls(paths: readonly string[]): void {
  try {
    for (const path of paths) if (readSysctl(path) !== '1') writeSysctl(path, 1);
  } catch (error) {
    if (!hasCode(error, 'EROFS', 'EACCES', 'EPERM')) throw error;
    const settings = paths.map((path) => `${path.replaceAll('/', '.')}=1`).join(' ');
    throw new OperatorError(
      error.message,
      `Balancing over loopback needs it. From outside the container or sandbox, run in this network namespace: sysctl -w ${settings}`,
    );
  }
}

function attachRelay({ ifindex, name }: NamedLink, program: BpfProgram): void {
  try {
    attachTc(ifindex, program, RELAY_SLOT);
  } catch (error) {
    if (!hasCode(error, 'EINVAL', 'ENOENT', 'EOPNOTSUPP')) throw error;
    throw new OperatorError(
      `${name} refused our tc filter at priority ${RELAY_SLOT.priority}: ${error.detail ?? error.code}`,
      error.code === 'EINVAL'
        ? `Give another priority to the filter that has it; see: tc filter show dev ${name} ingress`
        : 'Load the modules that it needs: modprobe -a sch_ingress cls_bpf',
    );
  }
  putRelayFirst(ifindex, program);
}

/** Takes the relay off `unrelayed`, and puts back all that `recorded` has and `kept` does not. */
export function undoHostSettings(unrelayed: readonly number[], recorded: Restore, kept: Restore): void {
  const existing = new Set(listLinks().map(({ index }) => index));
  for (const ifindex of unrelayed.filter((each) => existing.has(each))) {
    removeTcxRelays(ifindex);
    detachTc(ifindex, RELAY_SLOT);
    if (recorded.qdiscs.includes(ifindex) && !kept.qdiscs.includes(ifindex)) removeClsactIfEmpty(ifindex);
  }
  for (const [path, value] of Object.entries(recorded.sysctls)) {
    try {
      if (!(path in kept.sysctls) && readSysctl(path) !== value) writeSysctl(path, value);
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
    }
  }
}
