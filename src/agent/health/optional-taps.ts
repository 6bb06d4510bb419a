import type { Balancer } from '../../balancer/balancer.js';
import { OperatorError } from '../../errors.js';
import { Injector } from '../injector.js';
import { log } from '../log.js';

/** Health checks are on by default, so a host without taps must not stop an agent that has no Retry to run. */
export class OptionalTaps extends Injector {
  private warned = false;

  override reconfigure(balancer: Balancer): void {
    const { services } = balancer.config;
    try {
      super.reconfigure(balancer);
    } catch (error) {
      if (!(error instanceof OperatorError) || services.some(({ retry }) => retry)) throw error;
      const missed = services.some(
        ({ health, forward }) => health && forward !== 'nat' && forward !== 'dnat',
      );
      if (missed && !this.warned) log.warning([error.message, error.remedy].filter(Boolean).join('\n'));
      this.warned ||= missed;
    }
  }
}
