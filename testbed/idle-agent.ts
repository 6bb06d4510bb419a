// Makes a balancer on a made-up host believe that an agent listens. A test run then returns what that would be handed.
import type { Balancer } from '../src/balancer/balancer.js';
import { enumerator, layouts } from '../src/balancer/layouts.js';
import { u32 } from '../src/kernel/libc.js';
import { XdpSocket } from '../src/kernel/sockets/xsk.js';
import { Network } from './netns.js';

const LOOPBACK = 1;

export class IdleAgent {
  private readonly net = new Network();
  private readonly socket = this.net.host('agent').enter(() => new XdpSocket(LOOPBACK, 0, 256, [64]));

  serve(balancer: Balancer): void {
    const queue = layouts().struct('agent_queue').encode({ ifindex: LOOPBACK, index: 0 });
    balancer.map('agent_queues').update(queue, u32(0));
    for (let lane = 0; lane < enumerator('lane', 'LANE_COUNT'); lane++)
      balancer.map('agent_sockets').update(lane, u32(this.socket.fds[0]));
    balancer.runtime.set('agent_deadline', 2n ** 63n);
  }

  close(): Promise<void> {
    this.socket.close();
    return this.net.close();
  }
}
