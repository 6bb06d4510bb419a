// ARP and IPv6's neighbour discovery on one interface, for addresses that the kernel does not have. Needs CAP_NET_RAW.

import { AF_INET6, packAddress } from '../ip.js';
import { close, libc, setSocketOption, socket, u32 } from '../libc.js';
import { IPPROTO_IPV6, SOCK_DGRAM } from './common.js';
import {
  ETHERTYPE,
  IF_EQUAL,
  type Instruction,
  LOAD_OCTET,
  LOAD_WORD,
  openFiltered,
  PACKET_IFINDEX,
  PACKET_TYPE,
  RETURN,
} from './filtered.js';
import { PacketSocket } from './packet.js';

const PACKET_OTHERHOST = 3;
const [ICMPV6, SOLICITATION, ADVERTISEMENT] = [58, 135, 136];
const [NEXT_HEADER_AT, ICMP_TYPE_AT] = [6, 40];
const LONGEST_PACKET = 256;
const IPV6_JOIN_GROUP = 20;
/** Memberships are charged to net.core.optmem_max, of which older kernels give a socket 20 KiB. */
const GROUPS_PER_SOCKET = 128;

/** `tests` end by falling through to accept, or by skipping one instruction to refuse. */
function filterFor(ifindex: number, tests: readonly Instruction[]): Instruction[] {
  return [
    [LOAD_WORD, PACKET_IFINDEX],
    [IF_EQUAL, ifindex, 0, tests.length + 3],
    [LOAD_WORD, PACKET_TYPE],
    [IF_EQUAL, PACKET_OTHERHOST, tests.length + 1, 0],
    ...tests,
    [RETURN, LONGEST_PACKET],
    [RETURN, 0],
  ];
}

const IS_NDP: readonly Instruction[] = [
  [LOAD_OCTET, NEXT_HEADER_AT],
  [IF_EQUAL, ICMPV6, 0, 4],
  [LOAD_OCTET, ICMP_TYPE_AT],
  [IF_EQUAL, SOLICITATION, 1, 0],
  [IF_EQUAL, ADVERTISEMENT, 0, 1],
];

export class NeighbourSocket {
  private readonly sender: PacketSocket;
  private readonly receivers: Record<4 | 6, number>;
  private readonly inbox = Buffer.alloc(LONGEST_PACKET);
  private members: number[] = [];
  private groups = '';

  constructor(private readonly ifindex: number) {
    this.sender = new PacketSocket(ifindex);
    this.receivers = {
      4: openFiltered(ETHERTYPE.arp, filterFor(ifindex, [])),
      6: openFiltered(ETHERTYPE[6], filterFor(ifindex, IS_NDP)),
    };
  }

  /** Has the card, and switches that snoop MLD, pass these IPv6 groups and none of the earlier ones. */
  listenTo(groups: readonly string[]): void {
    if (groups.join() === this.groups) return;
    // The old sockets close last, so that a group which stays is never left.
    const old = this.members.splice(0);
    try {
      groups.forEach((group, index) => {
        if (index % GROUPS_PER_SOCKET === 0) this.members.unshift(socket(AF_INET6, SOCK_DGRAM, 0));
        const request = Buffer.concat([packAddress(group).bytes, u32(this.ifindex)]);
        setSocketOption(this.members[0], IPPROTO_IPV6, IPV6_JOIN_GROUP, request);
      });
      this.groups = groups.join();
    } finally {
      old.forEach(close);
    }
  }

  /** The packets that wait, without their Ethernet header. */
  receive(mostOfFamily: number): [family: 4 | 6, packet: Buffer][] {
    const packets: [4 | 6, Buffer][] = [];
    for (const family of [4, 6] as const) {
      for (let count = 0; count < mostOfFamily; count++) {
        const length = libc.recv(this.receivers[family], this.inbox, this.inbox.length, 0);
        if (length < 0) break;
        packets.push([family, Buffer.from(this.inbox.subarray(0, length))]);
      }
    }
    return packets;
  }

  send(frame: Buffer): void {
    this.sender.send(frame);
  }

  close(): void {
    this.sender.close();
    [...Object.values(this.receivers), ...this.members].forEach(close);
  }
}
