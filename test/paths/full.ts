// The whole matrix of matrix.ts: `scripts/long-run.sh paths`.
import assert from 'node:assert/strict';
import { ICMP, nameOf, PLACES, titleOf, tryTransfers, type Conditions, type Transfer } from './matrix.js';

const ALL: Conditions[] = [
  ...[1400, 1280, 1000].flatMap((mtu) =>
    PLACES.flatMap((place) => ICMP.map((icmp) => ({ place, mtu, icmp }))),
  ),
  ...ICMP.map((icmp) => ({ place: 'a hop before the server' as const, mtu: 1280, icmp, isOnRoute: true })),
];

/** Only behind a narrow hop that the balancer's route does not show. "Path MTU" in docs/reference/networks.md lists the same. */
function mayFail(
  { place, mtu, icmp, isOnRoute }: Conditions,
  { path, direction, client }: Transfer,
): boolean {
  if (place !== 'a hop before the server' || isOnRoute) return false;
  const isTunnel = ['ipip', 'gue', 'join'].includes(path.forward);
  // An IPv6 host sends packets of 1,280 whatever it is told, and errors of that size too.
  if (isTunnel && path.family === 6) return mtu === 1280;
  // Routers would have cut the client's own packets, but cut neither a tunnel's nor IPv6.
  return (
    client === 'no DF' &&
    direction === 'upload' &&
    icmp !== 'with ICMP' &&
    (isTunnel || path.serverFamily === 6)
  );
}

describe('a TCP transfer that works without the balancer works through it', function () {
  this.timeout(120_000);
  for (const conditions of ALL) {
    it(titleOf(conditions), async function () {
      const { tried, inControl, lost } = await tryTransfers(this, { ...conditions, withJoin: true }, 5);
      console.log(
        `      of ${tried}, ${inControl} complete in the control, and ${inControl - lost.length} of those here`,
      );
      assert.deepEqual(lost.filter((each) => !mayFail(conditions, each)).map(nameOf), []);
    });
  }
});
