// Builds and reads the tunnel of `join`, as docs/internals/join-protocol.md has it.
import { familyOf } from '../src/config/values/address.js';
import { sipHash } from '../src/kernel/openssl.js';
import { frame, parseIp, PROTOCOL, u16, udpPacket, wireAddress } from './frames.js';

export const KEY = '000102030405060708090a0b0c0d0e0f';
export const KIND = {
  open: 0xc0,
  deliver: 0xc1,
  ask: 0xc2,
  offer: 0xc3,
  take: 0xc4,
  reply: 0xd0,
  return: 0xd1,
  doubt: 0xd2,
  claim: 0xd3,
};
export const TUNNEL_PORT = 6080;
export const SERVER_PORT = 8443;

export interface Wrapped {
  source: string;
  destination: string;
  /** Its first 16 octets: all but the tag. */
  header: Buffer;
  inner: Buffer;
}

export function tagOf({ source, header, inner }: Wrapped, key = KEY): Buffer {
  const ip = parseIp(inner);
  const ends = [
    [wireAddress(ip.source), ip.body.subarray(0, 2)],
    [wireAddress(ip.destination), ip.body.subarray(2, 4)],
  ];
  const [client, listener] = header[0] === KIND.reply ? ends.reverse() : ends;
  const sender =
    familyOf(source) === 4 ? [Buffer.from('0000ffff', 'hex'), wireAddress(source)] : [wireAddress(source)];
  const tcp = Buffer.of(Number(ip.protocol === PROTOCOL.tcp));
  const message = [header, client[0], listener[0], ...sender, client[1], listener[1], tcp];
  return sipHash(Buffer.from(key, 'hex'), Buffer.concat(message));
}

export function wrap(wrapped: Wrapped, key = KEY): Buffer {
  const payload = Buffer.concat([wrapped.header, tagOf(wrapped, key), wrapped.inner]);
  return frame(udpPacket({ ...wrapped, sourcePort: 50_000, destinationPort: TUNNEL_PORT, payload }));
}

export function unwrap(octets: Buffer): Wrapped & { kind: number; tag: Buffer } {
  const { source, destination, body } = parseIp(octets.subarray(14));
  const [header, tag, inner] = [body.subarray(8, 24), body.subarray(24, 32), body.subarray(32)];
  return { source, destination, header, tag, inner, kind: header[0] };
}

export const headerOf = (kind: number): Buffer =>
  Buffer.concat([Buffer.of(kind, 0, 0, 0, 1, 0), u16(SERVER_PORT), Buffer.alloc(8)]);
