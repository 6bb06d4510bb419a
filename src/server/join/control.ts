// Attaches and removes the programs of `join`.

import { OperatorError } from '../../errors.js';
import { attachTc, detachTc, removeClsactIfEmpty, type TcSlot } from '../../kernel/bpf/attach.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { hasCode } from '../../kernel/libc.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';
import { listDefaultRoutes } from '../../kernel/netlink/routes.js';
import type { Selected } from '../../library/select.js';
import { requireKernelBtf } from '../../loader/requirements.js';
import { hostWarnings } from './host-checks.js';
import { EGRESS, INGRESS, linksWith, within, withJoined } from './joined.js';
import { loadJoin } from './load.js';
import { planJoin, type Plan } from './plan.js';

export interface JoinRequest {
  readonly iface?: string;
  /** The file of a pod's network namespace, which is then the host. */
  readonly namespace?: string;
  /** This host's entries in the services that forward by `join`. */
  readonly selected: readonly Selected[];
  readonly tableSize: number;
}

export async function join(request: JoinRequest): Promise<{ plan: Plan; link: Link; warnings: string[] }> {
  const {
    host,
    plan: wanted,
    warnings,
  } = within(request.namespace, () => {
    const host = { links: listLinks(), addresses: listAddresses(), defaultRoutes: listDefaultRoutes() };
    return { host, ...planJoin(request.selected, request.tableSize, host, request.iface) };
  });
  const [link, ...others] = wanted.egresses.flatMap((index) =>
    host.links.filter((each) => each.index === index),
  );
  const keys = new Map(request.selected.map(({ service }) => [service.name, service.tunnel.keys ?? []]));
  requireKernelBtf();

  return withJoined((previous) => {
    // The tables pass to the new programs as they are.
    const plan = { ...wanted, tableSize: previous?.plan.tableSize ?? wanted.tableSize };
    if (plan.tableSize !== wanted.tableSize)
      warnings.push(
        `"table_size" stays at ${plan.tableSize} until: quiclb-xdp join --remove. Drain this server first`,
      );
    const { ingress, egress } = loadJoin(plan, keys, link, previous?.maps);
    try {
      // Egress comes first, so that no reply leaves as the program sent it.
      for (const each of [link, ...others]) attach(each, egress, EGRESS);
      attach(link, ingress, INGRESS);
    } catch (error) {
      if (!previous) detachFromAllBut([], EGRESS);
      throw error;
    } finally {
      [ingress, egress].forEach((program) => program.close());
    }
    detachFromAllBut([plan.ifindex], INGRESS);
    detachFromAllBut(plan.egresses, EGRESS);
    return { plan, link, warnings: [...warnings, ...hostWarnings(link, others)] };
  }, request.namespace);
}

function attach({ index, name }: Link, program: BpfProgram, slot: TcSlot): void {
  try {
    attachTc(index, program, slot);
  } catch (error) {
    if (!hasCode(error, 'EINVAL')) throw error;
    const hook = slot.egress ? 'egress' : 'ingress';
    throw new OperatorError(
      `${name} has a tc filter of another kind at priority ${slot.priority}, and join must come first`,
      `Give that filter a higher number. See: tc filter show dev ${name} ${hook}`,
    );
  }
}

/** Returns whether any interface had the filter. */
function detachFromAllBut(kept: readonly number[], slot: TcSlot): boolean {
  const links = linksWith(slot).filter(({ index }) => !kept.includes(index));
  for (const { index } of links) {
    detachTc(index, slot);
    removeClsactIfEmpty(index);
  }
  return links.length > 0;
}

/** Returns whether the host had joined. */
export function leave(namespace?: string): Promise<boolean> {
  return withJoined(
    () => [INGRESS, EGRESS].map((slot) => detachFromAllBut([], slot)).includes(true),
    namespace,
  );
}
