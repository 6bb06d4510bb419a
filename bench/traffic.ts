// The frames that the kernel benchmarks send.
import { frame, shortHeader, udpPacket, type Datagram } from '../test/support/frames.js';

export interface Shape {
  family: 4 | 6;
  frameLength: number;
}

export const SERVERS = 4;
export const PORT = 443;
export const VIP = { 4: '203.0.113.10', 6: '2001:db8:10::10' };

/** Servers count from 1. */
export const serverAddress = (family: 4 | 6, n: number): string =>
  family === 4 ? `192.0.2.${20 + n}` : `2001:db8::${20 + n}`;

/** Filled with zeros to the frame length, so that all frames end alike. */
export function clientDatagram(
  { family, frameLength }: Shape,
  flow: number,
  cid: Buffer,
  port = PORT,
): Datagram {
  const host = 1 + (flow % 251);
  const payloadLength = frameLength - 14 - (family === 4 ? 28 : 48);
  return {
    source: family === 4 ? `198.51.100.${host}` : `2001:db8:c::${host}`,
    sourcePort: 10_000 + Math.floor(flow / 251),
    destination: VIP[family],
    destinationPort: port,
    payload: shortHeader(cid, Buffer.alloc(payloadLength - 1 - cid.length)),
  };
}

export const frameOf = (datagram: Datagram): Buffer => frame(udpPacket(datagram));
