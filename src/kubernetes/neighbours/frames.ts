// ARP (RFC 826) and IPv6's neighbour discovery (RFC 4861), as far as an owner of an address needs them. Pure.

import { checksum, shorts } from '../../balancer/packets.js';
import { addressBytes, addressText, familyOf } from '../../config/values/address.js';
import { ETHERTYPE } from '../../kernel/sockets/filtered.js';

/** Ethernet and IPv4, and the lengths of their addresses. */
const ARP_START = shorts(1, ETHERTYPE[4], 0x0604);
const [ARP_REQUEST, ARP_REPLY] = [1, 2];
const ARP_LENGTH = 28;
const BROADCAST = Buffer.alloc(6, 0xff);

const [IPV6_HEADER, ICMPV6, ON_LINK_HOP_LIMIT] = [40, 58, 255];
const [SOLICITATION, ADVERTISEMENT] = [135, 136];
const [SOURCE_MAC_OPTION, TARGET_MAC_OPTION] = [1, 2];
const [SOLICITED, OVERRIDE] = [0x4000, 0x2000];
const NDP_LENGTH = 24;
const ALL_NODES = { address: 'ff02::1', mac: Buffer.from('333300000001', 'hex') };

export interface Neighbour {
  readonly address: string;
  readonly mac?: Buffer;
}

/** A neighbour asks who has `address`, or says unasked that it has it. */
export interface Message {
  readonly kind: 'question' | 'announcement';
  readonly address: string;
  readonly sender: Neighbour;
}

export function readArp(packet: Buffer): Message | undefined {
  if (packet.length < ARP_LENGTH || !packet.subarray(0, 6).equals(ARP_START)) return undefined;
  const sender = { mac: packet.subarray(8, 14), address: addressText(packet.subarray(14, 18)) };
  const address = addressText(packet.subarray(24, 28));
  if (address === sender.address) return { kind: 'announcement', address, sender };
  return packet.readUInt16BE(6) === ARP_REQUEST ? { kind: 'question', address, sender } : undefined;
}

/** From the IPv6 header on. Only a neighbour's packet can still have the full hop limit. */
export function readNdp(packet: Buffer): Message | undefined {
  const body = packet.subarray(
    IPV6_HEADER,
    packet.length < IPV6_HEADER ? 0 : IPV6_HEADER + packet.readUInt16BE(4),
  );
  if (body.length < NDP_LENGTH || packet[6] !== ICMPV6 || packet[7] !== ON_LINK_HOP_LIMIT || body[1] !== 0)
    return undefined;
  const [type, address] = [body[0], addressText(body.subarray(8, NDP_LENGTH))];
  if ((type !== SOLICITATION && type !== ADVERTISEMENT) || familyOf(address) !== 6) return undefined;
  const mac = macOption(
    body.subarray(NDP_LENGTH),
    type === SOLICITATION ? SOURCE_MAC_OPTION : TARGET_MAC_OPTION,
  );
  const sender = { address: addressText(packet.subarray(8, 24)), mac };
  return { kind: type === SOLICITATION ? 'question' : 'announcement', address, sender };
}

function macOption(options: Buffer, type: number): Buffer | undefined {
  for (let at = 0; at + 8 <= options.length && options[at + 1] > 0; at += 8 * options[at + 1])
    if (options[at] === type) return options.subarray(at + 2, at + 8);
  return undefined;
}

/** The Ethernet frame which says that `mac` has `address`: to the neighbour that asked, or else to all. */
export function ownershipFrame(address: string, mac: Buffer, asker?: Neighbour): Buffer {
  if (familyOf(address) === 4) return arpFrame(address, mac, asker);
  // One that checks for a duplicate has no address yet.
  return advertisementFrame(address, mac, asker?.address === '::' ? undefined : asker);
}

/** An announcement is a request for one's own address (RFC 5227, section 3). */
function arpFrame(address: string, mac: Buffer, asker?: Neighbour): Buffer {
  const [own, other] = [address, asker?.address ?? address].map((each) => addressBytes(each).subarray(12));
  const ethernet = [asker?.mac ?? BROADCAST, mac, shorts(ETHERTYPE.arp)];
  const operation = shorts(asker ? ARP_REPLY : ARP_REQUEST);
  return Buffer.concat([...ethernet, ARP_START, operation, mac, own, asker?.mac ?? Buffer.alloc(6), other]);
}

function advertisementFrame(address: string, mac: Buffer, asker?: Neighbour): Buffer {
  const [source, destination] = [address, (asker ?? ALL_NODES).address].map(addressBytes);
  const start = shorts(ADVERTISEMENT << 8, 0, OVERRIDE | (asker ? SOLICITED : 0), 0);
  const body = Buffer.concat([start, source, Buffer.of(TARGET_MAC_OPTION, 1), mac]);
  body.writeUInt16BE(checksum(source, destination, shorts(ICMPV6, body.length), body), 2);
  const header = shorts(0x6000, 0, body.length, (ICMPV6 << 8) | ON_LINK_HOP_LIMIT);
  return Buffer.concat([
    asker?.mac ?? ALL_NODES.mac,
    mac,
    shorts(ETHERTYPE[6]),
    header,
    source,
    destination,
    body,
  ]);
}

/** The multicast group to which questions about an IPv6 address go. */
export function solicitedNodeGroup(address: string): string {
  return addressText(
    Buffer.concat([addressBytes('ff02::1:ff00:0').subarray(0, 13), addressBytes(address).subarray(13)]),
  );
}
