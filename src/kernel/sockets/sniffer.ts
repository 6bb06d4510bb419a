// Copies of the packets that answer a probe, taken before the host's firewall and its check of their addresses.

import { close, libc, setSocketOption } from '../libc.js';
import { SO_RCVBUFFORCE, SOL_SOCKET } from './common.js';
import {
  ETHERTYPE,
  IF_ANY_BIT,
  IF_EQUAL,
  LOAD_OCTET,
  LOAD_WORD,
  openFiltered,
  RETURN,
  type Instruction,
} from './filtered.js';

const BUFFER_OCTETS = 8 << 20;
const MAX_PACKET = 0xffff;

const [TCP, UDP] = [6, 17];
const SYN_OR_RST = 0x06;
const LONG_HEADER = 0x80;
const FAMILIES = [
  { ethertype: ETHERTYPE[4], protocolAt: 9, headerLength: 20, icmp: 1 },
  { ethertype: ETHERTYPE[6], protocolAt: 6, headerLength: 40, icmp: 58 },
];

/**
 * Sees, on every interface, incoming ICMP, TCP segments with SYN or RST, datagrams that may have a QUIC long header,
 * and those with a short header whose CID begins with the four octets of `cidMark`.
 */
export class Sniffer {
  private readonly fds: number[] = [];
  private readonly inbox = Buffer.alloc(MAX_PACKET);

  constructor(cidMark: Buffer) {
    for (const { ethertype, protocolAt, headerLength, icmp } of FAMILIES) {
      const filter: Instruction[] = [
        [LOAD_OCTET, protocolAt],
        [IF_EQUAL, icmp, 8, 0],
        [IF_EQUAL, TCP, 0, 2],
        [LOAD_OCTET, headerLength + 13],
        [IF_ANY_BIT, SYN_OR_RST, 5, 6],
        [IF_EQUAL, UDP, 0, 5],
        [LOAD_OCTET, headerLength + 8],
        [IF_ANY_BIT, LONG_HEADER, 2, 0],
        [LOAD_WORD, headerLength + 9],
        [IF_EQUAL, cidMark.readUInt32BE(), 0, 1],
        [RETURN, MAX_PACKET],
        [RETURN, 0],
      ];
      const fd = openFiltered(ethertype, filter);
      this.fds.push(fd);
      setSocketOption(fd, SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_OCTETS);
    }
  }

  /** A packet that waits, from its IP header on. */
  receive(): Buffer | undefined {
    for (const fd of this.fds) {
      const length = libc.recv(fd, this.inbox, this.inbox.length, 0);
      if (length > 0) return Buffer.from(this.inbox.subarray(0, length));
    }
    return undefined;
  }

  close(): void {
    this.fds.forEach(close);
  }
}
