// Builds and reads TCP segments, without any of the product's code.
import assert from 'node:assert/strict';
import { ipPacket, parseIp, PROTOCOL, pseudoHeader, sum, u16, u32, type IpFields } from './frames.js';

export const [FIN, SYN, RST, ACK] = [1, 2, 4, 16];

export interface Segment extends IpFields {
  sourcePort: number;
  destinationPort: number;
  flags: number;
  sequence: number;
  acknowledged?: number;
  window?: number;
  options?: Buffer;
  payload?: Buffer;
  /** What a sender leaves for its offload. */
  checksum?: 'unfinished';
}

export const mssOption = (octets: number): Buffer => Buffer.concat([Buffer.of(2, 4), u16(octets)]);
export const timestampOption = (value: number, echo = 0): Buffer =>
  Buffer.concat([Buffer.of(1, 1, 8, 10), u32(value), u32(echo)]);

export interface Options {
  mss?: number;
  scale?: number;
  sackPermitted?: true;
  /** The value and the echo. */
  timestamps?: number[];
  /** The edges of the blocks. */
  sack?: number[];
}

/** With no padding between them, after this many NOPs, so that they lie at odd offsets too. */
export function packOptions({ mss, scale, sackPermitted, timestamps, sack }: Options, nops = 0): Buffer {
  const words = (kind: number, values: number[]): Buffer =>
    Buffer.concat([Buffer.of(kind, 2 + 4 * values.length), ...values.map((value) => u32(value >>> 0))]);
  const parts = [
    Buffer.alloc(nops, 1),
    mss && mssOption(mss),
    scale !== undefined && Buffer.of(3, 3, scale),
    sackPermitted && Buffer.of(4, 2),
    timestamps && words(8, timestamps),
    sack && words(5, sack),
  ];
  const packed = Buffer.concat(parts.filter((part) => typeof part === 'object'));
  return Buffer.concat([packed], 4 * Math.ceil(packed.length / 4));
}

/** Fails on any other option. */
export function unpackOptions(octets: Buffer): Options {
  const options: Options = {};
  for (let at = 0; at < octets.length && octets[at] !== 0; at += octets[at] === 1 ? 1 : octets[at + 1]) {
    const value = octets.subarray(at + 2, at + octets[at + 1]);
    const words = Array.from({ length: value.length >> 2 }, (_, n) => value.readUInt32BE(4 * n));
    if (octets[at] === 2) options.mss = value.readUInt16BE();
    else if (octets[at] === 3) options.scale = value[0];
    else if (octets[at] === 4) options.sackPermitted = true;
    else if (octets[at] === 5) options.sack = words;
    else if (octets[at] === 8) options.timestamps = words;
    else assert.equal(octets[at], 1, 'an unknown option');
  }
  return options;
}

export function tcpPacket(segment: Segment): Buffer {
  const { options = Buffer.alloc(0), payload = Buffer.alloc(0) } = segment;
  const body = Buffer.concat([
    u16(segment.sourcePort),
    u16(segment.destinationPort),
    u32(segment.sequence >>> 0),
    u32((segment.acknowledged ?? 0) >>> 0),
    Buffer.of((20 + options.length) << 2, segment.flags),
    u16(segment.window ?? 0xffff),
    u32(0),
    options,
    payload,
  ]);
  const pseudo = pseudoHeader(segment.source, segment.destination, PROTOCOL.tcp, body.length);
  body.writeUInt16BE(segment.checksum ? sum(pseudo) : ~sum(pseudo, body) & 0xffff, 16);
  return ipPacket(segment, PROTOCOL.tcp, body);
}

/** Fails on a wrong checksum. */
export function parseTcp(packet: Buffer): Segment & { options: Buffer; payload: Buffer; label: number } {
  const { protocol, body, ...ip } = parseIp(packet);
  assert.equal(protocol, PROTOCOL.tcp);
  assert.equal(
    sum(pseudoHeader(ip.source, ip.destination, protocol, body.length), body),
    0xffff,
    'the TCP checksum',
  );
  const headerLength = 4 * (body[12] >> 4);
  return {
    ...ip,
    sourcePort: body.readUInt16BE(0),
    destinationPort: body.readUInt16BE(2),
    sequence: body.readUInt32BE(4),
    acknowledged: body.readUInt32BE(8),
    flags: body[13],
    window: body.readUInt16BE(14),
    options: body.subarray(20, headerLength),
    payload: body.subarray(headerLength),
  };
}
