// Prints the status once, or again and again.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../balancer/balancer.js';
import { balancerOn, findBalancers } from '../balancer/find.js';
import { requirePrivilege } from '../balancer/host-checks.js';
import { snapshot, type BalancerStatus } from '../balancer/status.js';
import { statusText } from './status-text.js';

const WATCH_MS = 1000;

export async function showStatus({
  iface,
  json,
  watch,
}: {
  iface?: string;
  json: boolean;
  watch: boolean;
}): Promise<void> {
  requirePrivilege();
  const read = (): BalancerStatus[] => {
    const balancers: Balancer[] = iface === undefined ? findBalancers() : [balancerOn(iface)];
    try {
      return balancers.map(snapshot);
    } finally {
      balancers.forEach((balancer) => balancer.close());
    }
  };
  let before: BalancerStatus[] = [];
  for (let then = 0; ; await sleep(WATCH_MS)) {
    const balancers = read();
    const now = performance.now();
    const text = balancers.map((status) => {
      const earlier = before.find(({ id }) => id === status.id);
      return statusText(status, earlier && { status: earlier, secondsAgo: (now - then) / 1000 });
    });
    if (json) console.log(JSON.stringify({ balancers }, null, watch ? 0 : 2));
    else
      console.log(text.join('\n\n') || 'No balancer is attached. Attach one with: quiclb-xdp attach <iface>');
    if (!watch) return;
    [before, then] = [balancers, now];
  }
}
