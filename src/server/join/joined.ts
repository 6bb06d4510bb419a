// The programs of `join` that this host runs. As for the balancer, the kernel is the only record.

import { OperatorError } from '../../errors.js';
import { queryTc, type TcSlot } from '../../kernel/bpf/attach.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import { BpfProgram } from '../../kernel/bpf/program.js';
import { withLock } from '../../kernel/lock.js';
import { inNamespace } from '../../kernel/namespaces.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';
import { openMaps } from '../../loader/objects.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { readRecord } from '../record.js';
import type { Plan } from './plan.js';

/**
 * First on each hook, as a filter that accepts a packet ends its way through the others. Ours accept none, so the
 * others see what a client sent, and the wrapped reply.
 */
export const INGRESS: TcSlot = { handle: 0x716c6a, priority: 1 };
export const EGRESS: TcSlot = { ...INGRESS, egress: true };

export interface Joined {
  readonly link: Link;
  /** The one on ingress. */
  readonly program: BpfProgram;
  readonly maps: ReadonlyMap<string, BpfMap>;
  readonly plan: Plan;
}

export function linksWith(slot: TcSlot): Link[] {
  return listLinks().filter(({ index, ethernet }) => ethernet && queryTc(index, slot) !== undefined);
}

/** `namespace` is the file of a pod's network namespace. Without one, `work` runs in this host's. */
export function within<T>(namespace: string | undefined, work: () => T): T {
  return namespace === undefined ? work() : inNamespace(namespace, work);
}

/** Runs `use` under the lock. In a `namespace`, it must not await. */
export function withJoined<T>(use: (joined?: Joined) => T | Promise<T>, namespace?: string): Promise<T> {
  requirePrivilege();
  const openAndUse = async (): Promise<T> => {
    const [link] = linksWith(INGRESS);
    const id = link && queryTc(link.index, INGRESS);
    if (!id) return use();
    const program = BpfProgram.open(id);
    const maps = openMaps(program);
    try {
      const plan = readRecord<Plan>(maps);
      return await use(plan && { link, program, maps, plan });
    } finally {
      [program, ...maps.values()].forEach((handle) => handle.close());
    }
  };
  return withLock(() => within(namespace, openAndUse));
}

export function whileJoined<T>(use: (joined: Joined) => T | Promise<T>): Promise<T> {
  return withJoined((joined) => {
    if (!joined) throw new OperatorError('this host has not joined', 'Join with: quiclb-xdp join');
    return use(joined);
  });
}
