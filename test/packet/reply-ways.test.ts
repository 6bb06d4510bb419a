// By which link and VLAN a server's replies may come. test/network/forged-replies.test.ts has real routes.
import assert from 'node:assert/strict';
import { waysInto } from '../../src/balancer/host/reply-ways.js';
import type { Link } from '../../src/kernel/netlink/links.js';
import { frame, mac } from '../../testbed/frames.js';
import { ACK, RST, tcpPacket } from '../../testbed/tcp-frames.js';
import { TcpConnection } from '../support/actors/tcp-connection.js';
import { balancers, FAMILIES, service, VIP } from './setup.js';

describe('the way of a reply', () => {
  const load = balancers();
  const links = [{ vlans: [10, 20] }, { vlans: [10, 20] }, {}];
  const ALL = ['0', '0.10', '0.20', '1', '1.10', '1.20', '2'];

  for (const forward of ['nat', 'dnat']) {
    for (const family of FAMILIES) {
      it(`must lead to the server, on the slow and the fast path, over ${forward} and IPv${family}`, () => {
        const listen = family === 4 ? `${VIP[4]}:443` : `[${VIP[6]}]:443`;
        const web = service({ forward, listen, protocols: ['tcp'] }, family, 1);
        const lb = load(web, { links });
        const connection = new TcpConnection(lb, family).open();
        const outcomeBy = (way: string, flags: number): string => {
          const [link, vlan] = way.split('.').map(Number);
          const to = link ? mac(1 + link) : undefined;
          return lb.run(frame(tcpPacket(connection.replySegment(flags)), { to, vlan }), link).outcome;
        };

        for (const [path, expected] of [
          [{}, ['0']],
          [{ vlan: 20 }, ['0.20']],
          [{ replyWays: [{ linkSlot: 2, vlan: 0 }] }, ['0', '2']],
          [{ vlan: 20, replyWays: [{ linkSlot: 1, vlan: 20 }] }, ['0.20', '1.20']],
          [{ vlan: 20, replyWays: [{ linkSlot: 0, vlan: 10 }] }, ['0', '0.10', '0.20']],
        ] as [object, string[]][]) {
          lb.reload({ services: [{ ...web, name: expected.join() }] }, { links, path: () => path });
          for (const way of ALL.filter((each) => !expected.includes(each)))
            assert.deepEqual(
              [outcomeBy(way, ACK), outcomeBy(way, RST)],
              Array(2).fill('drop_forged_reply'),
              way,
            );
          for (const way of expected) assert.equal(outcomeBy(way, ACK), 'forward_reply', way);
        }
      });
    }
  }

  it("is any port of a bond or bridge, with the tag of the server's VLAN", () => {
    const devices = [
      { index: 1, master: 3 },
      { index: 2, master: 3 },
      { index: 3, kind: 'bond' },
      { index: 4, kind: 'vlan', parent: 3, vlanId: 20 },
      { index: 5, kind: 'macvlan', parent: 4 },
      { index: 6 },
    ] as Link[];
    const attached = [1, 2, 6].map((ifindex, slot) => ({ ifindex, slot }));
    const onBothPorts = (vlan: number) => [0, 1].map((linkSlot) => ({ linkSlot, vlan }));
    assert.deepEqual(
      [3, 4, 5].map((index) => waysInto(devices[index - 1], devices, attached)),
      [0, 20, 20].map(onBothPorts),
    );
  });
});
