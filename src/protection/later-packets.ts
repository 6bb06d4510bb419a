// A client's Handshake and 1-RTT packets in QUIC v1 (RFC 9000, sections 17.2.4 and 17.3.1).

import { FIXED_BIT, LONG_HEADER, TAG_LENGTH } from '../quic/header.js';
import { varint } from '../quic/initial/wire.js';
import { QUIC_VERSIONS } from '../quic/version.js';
import { protect } from './initial.js';
import type { PacketKeys } from './keys.js';

const [VERSION] = QUIC_VERSIONS;
const NUMBER_LENGTH = 4;

export interface LaterPacket {
  readonly dcid: Buffer;
  readonly packetNumber: number;
  readonly payload: Buffer;
}

export function sealHandshake(packet: LaterPacket, scid: Buffer, keys: PacketKeys): Buffer {
  const { dcid, payload } = packet;
  const start = Buffer.alloc(5);
  start[0] = LONG_HEADER | (VERSION.packetTypes.indexOf('handshake') << 4);
  start.writeUInt32BE(VERSION.number, 1);
  const length = varint(NUMBER_LENGTH + payload.length + TAG_LENGTH);
  return seal([start, Buffer.of(dcid.length), dcid, Buffer.of(scid.length), scid, length], packet, keys);
}

export function sealShort(packet: LaterPacket, keys: PacketKeys): Buffer {
  return seal([Buffer.of(0), packet.dcid], packet, keys);
}

function seal(fields: Buffer[], { packetNumber, payload }: LaterPacket, keys: PacketKeys): Buffer {
  const header = Buffer.concat(fields);
  const octets = Buffer.concat([header, Buffer.alloc(NUMBER_LENGTH), payload, Buffer.alloc(TAG_LENGTH)]);
  octets[0] |= FIXED_BIT | (NUMBER_LENGTH - 1);
  octets.writeUInt32BE(packetNumber, header.length);
  protect(octets, header.length, octets.length, keys);
  return octets;
}
