import { ETHERNET_HEADER, IP_HEADER, UDP_HEADER } from '../../balancer/header-lengths.js';
import { copyOctets, type Span } from '../../quic/octets.js';

const MAC_LENGTH = 6;
const { 4: IPV4_HEADER, 6: IPV6_HEADER } = IP_HEADER;
const UDP = 17;
const HOP_LIMIT = 64;
const DONT_FRAGMENT = 0x4000;

/** An Ethernet frame that holds a UDP datagram, read and rewritten where it lies. */
export class Frame {
  memory: Buffer = Buffer.alloc(0);
  start = 0;
  ipStart = 0;
  payloadStart = 0;
  /** Of the frame, with any padding. */
  end = 0;
  /** The kernel may have left out the end of the payload, which the UDP length still counts. */
  isCut = false;

  /** Whether the offsets and the UDP length agree. Nothing else may be read unless they do. */
  isWhole(): boolean {
    const ipHeader = this.isIpv4 ? IPV4_HEADER : IPV6_HEADER;
    return (
      this.start + ETHERNET_HEADER <= this.ipStart &&
      this.ipStart + ipHeader + UDP_HEADER <= this.payloadStart &&
      this.payloadStart <= this.end &&
      (this.isCut || this.payloadEnd <= this.end)
    );
  }

  get payloadEnd(): number {
    const udpStart = this.payloadStart - UDP_HEADER;
    return udpStart + this.memory.readUInt16BE(udpStart + 4);
  }

  get sourcePort(): number {
    return this.memory.readUInt16BE(this.payloadStart - UDP_HEADER);
  }

  locateSource(address: Span): void {
    if (this.isIpv4) address.moveTo(this.memory, this.ipStart + 12, 4);
    else address.moveTo(this.memory, this.ipStart + 8, 16);
  }

  /** A reply to a forged group address would reach many hosts for the price of one packet. */
  hasUnicastSource(): boolean {
    const { memory, ipStart } = this;
    const groupAddress = this.isIpv4 ? memory[ipStart + 12] >= 224 : memory[ipStart + 8] === 0xff;
    return !groupAddress && !(memory[this.start + MAC_LENGTH] & 1) && this.sourcePort !== 0;
  }

  /** Becomes the reply to itself. A VLAN tag stays; IP options and extension headers go. */
  turnInto(payload: Buffer, start: number, end: number): void {
    const { memory, ipStart, isIpv4 } = this;
    const clientPort = this.sourcePort;
    const servicePort = memory.readUInt16BE(this.payloadStart - UDP_HEADER + 2);
    const addressLength = isIpv4 ? 4 : 16;
    const udpStart = ipStart + (isIpv4 ? IPV4_HEADER : IPV6_HEADER);
    const addresses = udpStart - 2 * addressLength;
    const udpLength = UDP_HEADER + end - start;

    swap(memory, this.start, MAC_LENGTH);
    swap(memory, addresses, addressLength);
    if (isIpv4) writeIpv4(memory, ipStart, udpLength);
    else writeIpv6(memory, ipStart, udpLength);

    put16(memory, udpStart, servicePort);
    put16(memory, udpStart + 2, clientPort);
    put16(memory, udpStart + 4, udpLength);
    put16(memory, udpStart + 6, 0);
    this.isCut = false;
    this.payloadStart = udpStart + UDP_HEADER;
    this.end = copyOctets(payload, start, end - start, memory, this.payloadStart);
    // The addresses end where UDP begins, so one run covers them too.
    put16(memory, udpStart + 6, checksum(memory, addresses, this.end, UDP + udpLength) || 0xffff);
  }

  /** After a change to the payload. A datagram that came without a checksum stays without. */
  updateChecksum(): void {
    const { memory, ipStart, payloadEnd, isIpv4 } = this;
    const udpStart = this.payloadStart - UDP_HEADER;
    if (memory.readUInt16BE(udpStart + 6) === 0) return;
    const [addresses, addressesEnd] = isIpv4 ? [12, IPV4_HEADER] : [8, IPV6_HEADER];
    const pseudoHeader =
      0xffff ^ checksum(memory, ipStart + addresses, ipStart + addressesEnd, UDP + payloadEnd - udpStart);
    put16(memory, udpStart + 6, 0);
    put16(memory, udpStart + 6, checksum(memory, udpStart, payloadEnd, pseudoHeader) || 0xffff);
  }

  private get isIpv4(): boolean {
    return this.memory[this.ipStart] >> 4 === 4;
  }
}

function writeIpv4(memory: Buffer, start: number, udpLength: number): void {
  put16(memory, start, 0x4500);
  put16(memory, start + 2, IPV4_HEADER + udpLength);
  put16(memory, start + 4, 0);
  put16(memory, start + 6, DONT_FRAGMENT);
  put16(memory, start + 8, (HOP_LIMIT << 8) | UDP);
  put16(memory, start + 10, 0);
  put16(memory, start + 10, checksum(memory, start, start + IPV4_HEADER, 0));
}

function writeIpv6(memory: Buffer, start: number, udpLength: number): void {
  put16(memory, start, 0x6000);
  put16(memory, start + 2, 0);
  put16(memory, start + 4, udpLength);
  put16(memory, start + 6, (UDP << 8) | HOP_LIMIT);
}

function put16(memory: Buffer, offset: number, value: number): void {
  memory[offset] = value >> 8;
  memory[offset + 1] = value;
}

/** Exchanges two fields that lie side by side. */
function swap(memory: Buffer, start: number, length: number): void {
  for (let i = start; i < start + length; i++) {
    const octet = memory[i];
    memory[i] = memory[i + length];
    memory[i + length] = octet;
  }
}

function checksum(memory: Buffer, start: number, end: number, sum: number): number {
  let at = start;
  for (; at + 1 < end; at += 2) sum += (memory[at] << 8) | memory[at + 1];
  if (at < end) sum += memory[at] << 8;
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}
