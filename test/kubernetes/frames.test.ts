// Linux itself judges the answers and the announcements, in cluster.test.ts and full.ts.
import assert from 'node:assert/strict';
import {
  ownershipFrame,
  readArp,
  readNdp,
  solicitedNodeGroup,
} from '../../src/kubernetes/neighbours/frames.js';

const MAC = Buffer.from('020000000001', 'hex');
const announcement = (address: string) => ownershipFrame(address, MAC).subarray(14);

describe('ARP and NDP', () => {
  it("know another node's announcement, and survive every part of one", () => {
    for (const [address, read] of [
      ['192.0.2.64', readArp],
      ['2001:db8::100', readNdp],
    ] as const) {
      const packet = announcement(address);
      assert.deepEqual(read(packet), { kind: 'announcement', address, sender: { address, mac: MAC } });
      for (let length = 0; length < packet.length; length++)
        assert.equal(read(packet.subarray(0, length))?.sender.mac, undefined);
    }
  });

  it('ignore a message that a router has forwarded, and an option without length', () => {
    assert.equal(readNdp(announcement('2001:db8::100').fill(254, 7, 8)), undefined);
    assert.equal(readNdp(announcement('2001:db8::100').fill(0, 64, 66))?.sender.mac, undefined);
  });

  it("find the solicited-node group of RFC 4291's example", () => {
    assert.equal(solicitedNodeGroup('4037::1:800:200e:8c6c'), 'ff02::1:ff0e:8c6c');
  });
});
