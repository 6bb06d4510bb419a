// Sends from addresses that the host may not have, and sees which packets come back for them.
import { addressText, AF_INET, packAddress } from '../ip.js';
import { close, libc, setSocketOption, socket } from '../libc.js';
import { IPPROTO_IP, IPPROTO_IPV6, sendto, SOCK_DGRAM, SOCK_NONBLOCK, socketAddress } from './common.js';
import {
  ETHERTYPE,
  IF_EQUAL,
  LOAD_WORD,
  openFiltered,
  PACKET_TYPE,
  RETURN,
  type Instruction,
} from './filtered.js';

const IP_TRANSPARENT = 19;
const IPV6_TRANSPARENT = 75;
const IPV6_HEADER = 40;

const PACKET_HOST = 0;

/** From an ephemeral port, and at best effort. Needs CAP_NET_ADMIN. */
export function sendFrom(source: string, datagram: Buffer, address: string, port: number): void {
  const { family } = packAddress(source);
  const fd = socket(family, SOCK_DGRAM | SOCK_NONBLOCK, 0);
  try {
    if (family === AF_INET) setSocketOption(fd, IPPROTO_IP, IP_TRANSPARENT, 1);
    else setSocketOption(fd, IPPROTO_IPV6, IPV6_TRANSPARENT, 1);
    const [from, to] = [socketAddress(source, 0), socketAddress(address, port)];
    if (libc.bind(fd, from, from.length) === 0) sendto(fd, datagram, datagram.length, 0, to, to.length);
  } finally {
    close(fd);
  }
}

/** Takes the frames for this host whose destination address ends as one of `addresses` does. */
function filterFor(addresses: readonly Buffer[]): Instruction[] {
  const count = addresses.length;
  return [
    [LOAD_WORD, PACKET_TYPE],
    [IF_EQUAL, PACKET_HOST, 0, count + 1],
    [LOAD_WORD, addresses[0].length === 4 ? 16 : 36],
    ...addresses.map((each, index): Instruction => [
      IF_EQUAL,
      each.readUInt32BE(each.length - 4),
      count - index,
    ]),
    [RETURN, 0],
    [RETURN, IPV6_HEADER],
  ];
}

/** Sees the packets that reach this host for some addresses of one family, up to 250. Needs CAP_NET_RAW. */
export class Arrivals {
  private readonly fd: number;
  private readonly header = Buffer.alloc(IPV6_HEADER);

  constructor(addresses: readonly string[]) {
    const packed = addresses.map((address) => packAddress(address).bytes);
    this.fd = openFiltered(ETHERTYPE[packed[0].length === 4 ? 4 : 6], filterFor(packed));
  }

  /** The addresses of the oldest packet that waits. */
  receive(): { source: string; destination: string } | undefined {
    const { header } = this;
    if (libc.recv(this.fd, header, header.length, 0) < 0) return undefined;
    const [start, length] = header[0] >> 4 === 4 ? [12, 4] : [8, 16];
    const addressAt = (offset: number): string => addressText(header.subarray(offset, offset + length));
    return { source: addressAt(start), destination: addressAt(start + length) };
  }

  close(): void {
    close(this.fd);
  }
}
