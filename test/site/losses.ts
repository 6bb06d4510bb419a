// What the lab itself loses, apart from its lossy link.
import type { Interface } from '../../testbed/netns.js';
import type { Lab } from '../../testbed/lab.js';

const countsOf = ({ host, name }: Interface) =>
  JSON.parse(host.exec('ip', '-j', '-s', 'link', 'show', name))[0].stats64;

/**
 * The frames that the balancers' veths had no room for, in either direction. What XDP sends cannot wait in a queue,
 * so it is lost if the switch's ring is full. The kernel does not count XDP_DROP among these.
 */
export function lostByLinks({ balancers }: Lab): number {
  return balancers.reduce((sum, { link }) => {
    const [near, far] = [link, link.peer].map(countsOf);
    return sum + near.rx.dropped + far.rx.dropped + far.tx.dropped;
  }, 0);
}
