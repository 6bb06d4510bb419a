// Most cards reset their link when they get their first XDP program or lose their last, but not for a replacement.
// So while an installation starts again for one link's sake, the others keep the program of the abandoned attempt.

import { detachXdp } from '../../kernel/bpf/attach.js';
import { BpfProgram } from '../../kernel/bpf/program.js';
import { attachedProgramId } from '../../loader/interfaces.js';
import type { BalancerLink } from '../balancer.js';

export class InterimPrograms {
  private readonly links = new Map<number, BalancerLink>();

  /** Leaves the link's program attached, although its balancer is about to be closed. */
  keep(link: BalancerLink): void {
    this.links.get(link.ifindex)?.program.close();
    this.links.set(link.ifindex, { ...link, program: BpfProgram.open(link.program.id) });
  }

  on(ifindex: number): BalancerLink | undefined {
    const link = this.links.get(ifindex);
    return link && attachedProgramId(ifindex) === link.program.id ? link : undefined;
  }

  /** Detaches what no later attempt has replaced. */
  release(): void {
    for (const { ifindex, mode, program } of this.links.values()) {
      if (this.on(ifindex)) detachXdp(ifindex, mode, program);
      program.close();
    }
    this.links.clear();
  }
}
