// The tap devices through which the agent and `doctor` give frames to a link's program.

import { isProbed, searchBudget, type Config, type Service } from '../config/model.js';
import { attachXdp } from '../kernel/bpf/attach.js';
import { listLinks } from '../kernel/netlink/links.js';
import { Tap } from '../kernel/sockets/tap.js';
import type { BalancerLink } from './balancer.js';

/** Whether the program hands some of the service's packets to the agent, which gives them back through a tap. */
export function handsToAgent(service: Service): boolean {
  return Boolean(service.retry || service.routing || searchBudget(service));
}

/** For any other configuration, the program is loaded without the code that trusts a tap. */
export function usesTaps({ services }: Config): boolean {
  return services.some((service) => handsToAgent(service) || isProbed(service));
}

/** It is up, has the link's MAC and runs the link's program, which trusts it once `runtime.taps` names it. */
export function createTap({ ifindex, program }: BalancerLink): Tap {
  const tap = Tap.create('quiclb%d', listLinks().find(({ index }) => index === ifindex)?.mac);
  try {
    attachXdp(tap.index, program, 'generic');
    tap.up();
    return tap;
  } catch (error) {
    tap.close();
    throw error;
  }
}
