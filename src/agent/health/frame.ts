// The frame of a probe under direct return, where it poses as a client's packet.

import { ETHERNET_HEADER, IP_HEADER, UDP_HEADER } from '../../balancer/header-lengths.js';
import { enumerator, layouts } from '../../balancer/layouts.js';
import { tcpPacket, type Ends } from '../../balancer/packets.js';
import { addressBytes, familyOf } from '../../config/values/address.js';
import type { Endpoint } from '../../config/model.js';
import { ETHERTYPE } from '../../kernel/sockets/filtered.js';
import { Frame } from '../initials/frame.js';

let flags: { mark: number; flags: number } | undefined;

/** What stands in a probe's frame for the destination MAC, and has it sent to the server in this slot. */
export function probeDirective(server: number): Buffer {
  flags ??= {
    mark: enumerator('directive_flag', 'DIRECTIVE_MARK'),
    flags: enumerator('directive_flag', 'DIRECTIVE_PROBE'),
  };
  return layouts()
    .struct('directive')
    .encode({ ...flags, server });
}

/** The frame in which a bare TCP segment would come from a client. */
export function segmentFrame(directive: Buffer, ends: Ends, flags: number, sequence: number): Buffer {
  const header = Buffer.alloc(ETHERNET_HEADER, directive);
  header.writeUInt16BE(ETHERTYPE[familyOf(ends.service.address)], 12);
  return Buffer.concat([header, tcpPacket(ends, flags, sequence)]);
}

/** The frame in which `packet` would come from a client. */
export function probeFrame(directive: Buffer, client: Endpoint, service: Endpoint, packet: Buffer): Buffer {
  const ipv4 = familyOf(service.address) === 4;
  const [ipHeader, addressLength] = ipv4 ? [IP_HEADER[4], 4] : [IP_HEADER[6], 16];
  const udpStart = ETHERNET_HEADER + ipHeader;
  const frame = new Frame();
  frame.ipStart = ETHERNET_HEADER;
  frame.payloadStart = udpStart + UDP_HEADER;
  const memory = (frame.memory = Buffer.allocUnsafe(frame.payloadStart + packet.length));

  // Frame writes replies, so this lays out the opposite direction.
  memory.fill(directive, 0, 12).writeUInt16BE(ETHERTYPE[ipv4 ? 4 : 6], 12);
  memory[ETHERNET_HEADER] = ipv4 ? 0x40 : 0x60;
  addressBytes(service.address).copy(memory, udpStart - 2 * addressLength, 16 - addressLength);
  addressBytes(client.address).copy(memory, udpStart - addressLength, 16 - addressLength);
  memory.writeUInt16BE(client.port, memory.writeUInt16BE(service.port, udpStart));
  frame.turnInto(packet, 0, packet.length);
  return memory;
}
