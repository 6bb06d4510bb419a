// The packets of the crowd and its servers: QUIC's headers, with a note in the clear where the frames would be.

export const CID_LENGTH = 8;
export const FIRST_OCTET = { initial: 0xc0, handshake: 0xe0, short: 0x40 } as const;
export type PacketType = keyof typeof FIRST_OCTET;

/** Offsets in a long header whose CIDs both have `CID_LENGTH` octets. */
export const LONG = { dcid: 6, scid: 15, end: 23 };

/** Offsets of the note. A server says which it is, and what source it saw. */
export const NOTE = { connection: 32, step: 36, server: 37, sourcePort: 38, sourceAddress: 40 };

const INITIAL_SIZE = 1200;
const OTHER_SIZE = 64;

/** A CID as two 32-bit words, which cost nothing to keep by the million. */
export type Cid = readonly [number, number];

export const readCid = (packet: Buffer, at: number): Cid => [
  packet.readUInt32BE(at),
  packet.readUInt32BE(at + 4),
];

/** Looks random to the balancer, and differs for each `number` under one `secret`. */
export function madeUpCid(number: number, secret: number): Cid {
  const mix = (word: number): number => Math.imul(word ^ (word >>> 15), 0x2c1b3c6d) >>> 0;
  const first = mix(mix(number ^ secret));
  return [first, mix(mix(first + secret))];
}

/** Writes a version 1 header at `at`, and returns the size of the packet. */
export function writeHeader(packet: Buffer, at: number, type: PacketType, dcid: Cid, scid: Cid): number {
  const writeCid = (cid: Cid, offset: number): void => {
    packet.writeUInt32BE(cid[0], at + offset);
    packet.writeUInt32BE(cid[1], at + offset + 4);
  };
  const size = type === 'initial' ? INITIAL_SIZE : OTHER_SIZE;
  packet[at] = FIRST_OCTET[type];
  if (type === 'short') {
    writeCid(dcid, 1);
    // Ciphertext follows a real CID, so these octets must never repeat and pass for more of it.
    for (let offset = 1 + CID_LENGTH; offset < LONG.end; offset += 4) {
      packet.writeUInt32BE((Math.random() * 2 ** 32) >>> 0, at + offset);
    }
    return size;
  }
  packet.writeUInt32BE(1, at + 1);
  packet[at + LONG.dcid - 1] = packet[at + LONG.scid - 1] = CID_LENGTH;
  writeCid(dcid, LONG.dcid);
  writeCid(scid, LONG.scid);
  let length = LONG.end;
  if (type === 'initial') packet[at + length++] = 0; // No token.
  packet.writeUInt16BE(0x4000 | (size - length - 2), at + length);
  return size;
}
