// Cuts IP packets into fragments and puts them together again, without any of the product's code.
import assert from 'node:assert/strict';
import { familyOf } from '../src/config/values/address.js';
import { ipPacket, parseIp, u16, u32 } from './frames.js';

const FRAGMENT_HEADER = 44;
const MORE_FRAGMENTS = 0x2000;

/** Each fragment but the last has `size` octets of data, a multiple of 8. */
export function fragment(packet: Buffer, size: number, id: number): Buffer[] {
  const { protocol, body, ...ip } = parseIp(packet);
  return Array.from({ length: Math.ceil(body.length / size) }, (_, index) => {
    const offset = index * size;
    const [data, more] = [body.subarray(offset, offset + size), offset + size < body.length];
    if (familyOf(ip.source) === 4)
      return ipPacket(
        { ...ip, label: id * 0x10000 + (more ? MORE_FRAGMENTS : 0) + offset / 8 },
        protocol,
        data,
      );
    const header = [Buffer.of(protocol, 0), u16(offset + Number(more)), u32(id)];
    return ipPacket(ip, FRAGMENT_HEADER, Buffer.concat([...header, data]));
  });
}

/** `datagram` is the same for all the pieces that a receiver would put together. */
export function readFragment(packet: Buffer): {
  datagram: string;
  protocol: number;
  offset: number;
  more: boolean;
  data: Buffer;
} {
  const { source, destination, protocol, label, body } = parseIp(packet);
  if (familyOf(source) === 4) {
    const datagram = `${source} ${destination} ${protocol} ${label >>> 16}`;
    return { datagram, protocol, offset: 8 * (label & 0x1fff), more: !!(label & MORE_FRAGMENTS), data: body };
  }
  assert.equal(protocol, FRAGMENT_HEADER);
  const [place, datagram] = [body.readUInt16BE(2), `${source} ${destination} ${body.readUInt32BE(4)}`];
  return { datagram, protocol: body[0], offset: place & ~7, more: !!(place & 1), data: body.subarray(8) };
}

/** Fails unless they are all the pieces of one datagram. */
export function reassemble(packets: readonly Buffer[]): Buffer {
  const pieces = packets.map(readFragment).sort((a, b) => a.offset - b.offset);
  let length = 0;
  pieces.forEach(({ datagram, offset, more, data }, index) => {
    assert.deepEqual([datagram, offset, more], [pieces[0].datagram, length, index + 1 < pieces.length]);
    length += data.length;
  });
  const { source, destination, ttl, trafficClass } = parseIp(packets[0]);
  const body = Buffer.concat(pieces.map(({ data }) => data));
  return ipPacket({ source, destination, ttl, trafficClass }, pieces[0].protocol, body);
}
