// The tap devices through which the agent and `doctor` give frames to a link's program.

import type { Config } from '../config/model.js';
import { attachXdp } from '../kernel/bpf/attach.js';
import { listLinks } from '../kernel/netlink/links.js';
import { Tap } from '../kernel/sockets/tap.js';
import type { BalancerLink } from './balancer.js';

/** For any other configuration, the program is loaded without the code that trusts a tap. */
export function usesTaps({ services }: Config): boolean {
  return services.some(({ retry, routing, health }) => retry || routing || health);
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
