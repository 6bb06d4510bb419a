// Frames for tests that send 100,000s. Their checksums are false, which the balancer does not check;
// testbed/frames.ts makes true ones, at several times the cost.
import { addressText } from '../../../src/config/values/address.js';
import { BALANCER_MAC, PROTOCOL, ROUTER_MAC, wireAddress, type Datagram } from '../../../testbed/frames.js';

const ETHERNET = 14;
const UDP = 8;
const FALSE_CHECKSUM = 0x1234;

const octetsByText = new Map<string, Buffer>();
const textByOctets = new Map<string, string>();

function octetsOf(address: string): Buffer {
  if (!octetsByText.has(address)) octetsByText.set(address, wireAddress(address));
  return octetsByText.get(address)!;
}

function textAt(frame: Buffer, start: number, length: number): string {
  const key = frame.toString('latin1', start, start + length);
  if (!textByOctets.has(key)) textByOctets.set(key, addressText(frame.subarray(start, start + length)));
  return textByOctets.get(key)!;
}

export function frameOf(datagram: Datagram): Buffer {
  const [source, destination] = [octetsOf(datagram.source), octetsOf(datagram.destination)];
  const isV6 = source.length === 16;
  const [udpAt, udpLength] = [ETHERNET + (isV6 ? 40 : 20), UDP + datagram.payload.length];
  const frame = Buffer.allocUnsafe(udpAt + udpLength).fill(0, 0, udpAt);
  frame.set(BALANCER_MAC);
  frame.set(ROUTER_MAC, 6);
  if (isV6) frame.set([0x86, 0xdd, 0x60, 0, 0, 0, udpLength >> 8, udpLength, PROTOCOL.udp, 64], 12);
  else frame.set([8, 0, 0x45, 0, (20 + udpLength) >> 8, 20 + udpLength, 0, 0, 0x40, 0, 64, PROTOCOL.udp], 12);
  frame.set(source, udpAt - 2 * source.length);
  frame.set(destination, udpAt - source.length);
  [datagram.sourcePort, datagram.destinationPort, udpLength, FALSE_CHECKSUM].forEach((field, index) =>
    frame.writeUInt16BE(field, udpAt + 2 * index),
  );
  frame.set(datagram.payload, udpAt + UDP);
  return frame;
}

export function datagramIn(frame: Buffer): Datagram {
  const [udpAt, length] = frame[ETHERNET] >> 4 === 6 ? [ETHERNET + 40, 16] : [ETHERNET + 20, 4];
  return {
    source: textAt(frame, udpAt - 2 * length, length),
    destination: textAt(frame, udpAt - length, length),
    sourcePort: frame.readUInt16BE(udpAt),
    destinationPort: frame.readUInt16BE(udpAt + 2),
    payload: frame.subarray(udpAt + UDP),
  };
}
