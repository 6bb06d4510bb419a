// The tc filter that lowers the MSS of SYN-ACKs on their way out; see bpf/decap/mss.h.

import { OperatorError } from '../../errors.js';
import { attachTc, detachTc, removeClsactIfEmpty } from '../../kernel/bpf/attach.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import type { Link } from '../../kernel/netlink/links.js';
import type { Rules } from './rules.js';

const CLAMP_SLOT = { handle: 0x716c64, priority: 8, egress: true };

export const needsClamp = ({ endpoints }: Rules): boolean =>
  endpoints.some(({ protocols }) => protocols.includes('tcp'));

/** Returns a warning if the interface refuses it. Unwrapping is worth having even then. */
export function attachClamp({ index, name }: Link, program: BpfProgram): string[] {
  try {
    attachTc(index, program, CLAMP_SLOT);
    return [];
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    return [
      `TCP uploads will hang for clients that get no ICMP, as ${name} refused our tc egress filter at priority ` +
        `${CLAMP_SLOT.priority}: ${error.message}. It needs a clsact qdisc, and that priority free`,
    ];
  }
}

/** `rules` are those under which it was attached. */
export function detachClamp({ index }: Link, rules?: Rules): void {
  detachTc(index, CLAMP_SLOT);
  if (rules?.addedClsact) removeClsactIfEmpty(index);
}
