// The probe: a QUIC packet of a reserved version, which any server answers with a Version Negotiation
// and without creating state (RFC 9000, sections 5.2.2 and 6).

import { addressBytes, familyOf } from '../../config/address.js';
import type { Endpoint } from '../../config/model.js';
import { parseHeader } from '../../quic/header.js';
import { Frame } from '../retry/frame.js';

/** Servers must ignore a shorter datagram of an unknown version. */
const PROBE_LENGTH = 1200;
const CID_LENGTH = 8;
const ETHERNET_HEADER = 14;
const UDP_HEADER = 8;

/** Shaped like an Initial with no token, for servers that parse it before they look at the version. */
export function probePacket(version: number, cid: bigint): Buffer {
  const packet = Buffer.allocUnsafe(PROBE_LENGTH).fill(0);
  let at = packet.writeUInt32BE(version, packet.writeUInt8(0xc0));
  at = packet.writeBigUInt64LE(cid, packet.writeUInt8(CID_LENGTH, at));
  at = packet.writeBigUInt64LE(cid, packet.writeUInt8(CID_LENGTH, at));
  at = packet.writeUInt8(0, at);
  packet.writeUInt16BE(0x4000 | (PROBE_LENGTH - at - 2), at);
  return packet;
}

/** The CID of the probe that a datagram answers. */
export function answeredCid(datagram: Buffer): bigint | undefined {
  const header = parseHeader(datagram);
  const isAnswer = header?.form === 'long' && header.version === 0 && header.dcid.length === CID_LENGTH;
  return isAnswer ? header.dcid.readBigUInt64LE() : undefined;
}

/** The frame in which `packet` would reach the interface with this MAC from a client. */
export function probeFrame(mac: Buffer, client: Endpoint, service: Endpoint, packet: Buffer): Buffer {
  const ipv4 = familyOf(service.address) === 4;
  const [ipHeader, addressLength] = ipv4 ? [20, 4] : [40, 16];
  const udpStart = ETHERNET_HEADER + ipHeader;
  const frame = new Frame();
  frame.ipStart = ETHERNET_HEADER;
  frame.payloadStart = udpStart + UDP_HEADER;
  const memory = (frame.memory = Buffer.allocUnsafe(frame.payloadStart + packet.length));

  // Frame writes replies, so this lays out the opposite direction.
  memory.fill(mac, 0, 12).writeUInt16BE(ipv4 ? 0x0800 : 0x86dd, 12);
  memory[ETHERNET_HEADER] = ipv4 ? 0x40 : 0x60;
  addressBytes(service.address).copy(memory, udpStart - 2 * addressLength, 16 - addressLength);
  addressBytes(client.address).copy(memory, udpStart - addressLength, 16 - addressLength);
  memory.writeUInt16BE(client.port, memory.writeUInt16BE(service.port, udpStart));
  frame.turnInto(packet, 0, packet.length);
  return memory;
}
