// The XDP mode of each interface during an install: native where the driver takes it, or else generic.

import { OperatorError } from '../../errors.js';
import type { Balancer } from '../balancer.js';
import { explainRefusal } from '../host/attach-checks.js';
import type { AttachMode, Fallback } from '../manifest.js';
import { fallbackOf } from './fallbacks.js';
import type { AttachRefused } from './swap.js';

export interface ModeRequest {
  /** By ifindex. `auto` tries native first. */
  readonly modes: ReadonlyMap<number, AttachMode | 'auto'>;
  /** The operator has asked for these very modes, so none is a fall-back. */
  readonly modeIsStated?: boolean;
}

/** The modes that a running balancer has, for installing over it. */
export function modesOf({ links, manifest }: Balancer): Map<number, AttachMode> {
  const wanted = links.filter((link) =>
    manifest.links.some(({ ifindex, implicit }) => ifindex === link.ifindex && !implicit),
  );
  return new Map(wanted.map(({ ifindex, mode }) => [ifindex, mode]));
}

export class ModeChoice {
  /** By ifindex: what the next attempt tries. */
  readonly modes: Map<number, AttachMode>;
  readonly fallbacks: Fallback[];

  constructor(
    private readonly request: ModeRequest,
    previous?: Balancer,
  ) {
    this.modes = new Map(
      [...request.modes].map(([ifindex, mode]) => [ifindex, mode === 'auto' ? 'native' : mode] as const),
    );
    this.fallbacks = (previous?.manifest.fallbacks ?? []).filter(
      ({ ifindex }) => request.modes.get(ifindex) === 'generic' && !request.modeIsStated,
    );
  }

  /** Has the next attempt use generic mode on the interface that refused. Throws if that is not allowed. */
  fallBack(refusal: AttachRefused): void {
    const { ifindex, name, mode } = refusal.link;
    const explanation = explainRefusal(refusal);
    if (mode !== 'native' || this.request.modes.get(ifindex) !== 'auto') {
      throw (
        explanation ??
        new OperatorError(
          `the driver of ${name} has no native XDP`,
          'Use --mode generic, or leave --mode out.',
        )
      );
    }
    if (explanation) {
      const warning = `${explanation.message}, so generic mode is used, which is slower. ${explanation.remedy}`;
      this.fallbacks.push(fallbackOf(ifindex, warning));
    }
    this.modes.set(ifindex, 'generic');
  }
}
