import { Attributes, dump, request } from './netlink.js';

const RTM_GETLINK = 18;
const RTM_SETLINK = 19;
const IFINFOMSG_SIZE = 16;

export const IFLA = {
  address: 1,
  name: 3,
  mtu: 4,
  link: 5,
  master: 10,
  linkInfo: 18,
  rxQueues: 32,
  linkNetns: 37,
};
const IFLA_CARRIER = 33;
const IFLA_INFO_KIND = 1;
const IFLA_INFO_DATA = 2;
const IFLA_VLAN_ID = 1;

const IFF_UP = 0x1;
const IFF_LOOPBACK = 0x8;
const IFF_RUNNING = 0x40;
const ARPHRD_ETHER = 1;

export interface Link {
  index: number;
  name: string;
  /** All zeros where the link has no 6-octet address. */
  mac: Buffer;
  mtu: number;
  up: boolean;
  running: boolean;
  loopback: boolean;
  ethernet: boolean;
  /** Of a virtual device: 'veth', 'vlan', 'bond' and so on. */
  kind?: string;
  /** The bridge, bond or VRF that this link belongs to. */
  master?: number;
  /** The device beneath a VLAN or macvlan, or a veth's peer, if it is in this namespace. */
  parent?: number;
  vlanId?: number;
  /** Queues allocated, which may be more than those in use. */
  rxQueues: number;
}

function linkHeader(ifindex: number, flagsToSet = 0): Buffer {
  const header = Buffer.alloc(IFINFOMSG_SIZE);
  header.writeInt32LE(ifindex, 4);
  header.writeUInt32LE(flagsToSet, 8);
  header.writeUInt32LE(flagsToSet, 12);
  return header;
}

function parseLink(body: Buffer): Link {
  const attributes = new Attributes(body.subarray(IFINFOMSG_SIZE));
  const flags = body.readUInt32LE(8);
  const address = attributes.bytes(IFLA.address);
  const info = attributes.nested(IFLA.linkInfo);
  const kind = info.text(IFLA_INFO_KIND);
  return {
    index: body.readInt32LE(4),
    name: attributes.text(IFLA.name) ?? '',
    mac: address?.length === 6 ? Buffer.from(address) : Buffer.alloc(6),
    mtu: attributes.u32(IFLA.mtu) ?? 0,
    up: (flags & IFF_UP) !== 0,
    running: (flags & IFF_RUNNING) !== 0,
    loopback: (flags & IFF_LOOPBACK) !== 0,
    ethernet: body.readUInt16LE(2) === ARPHRD_ETHER,
    kind,
    master: attributes.u32(IFLA.master),
    parent: attributes.bytes(IFLA.linkNetns) ? undefined : attributes.u32(IFLA.link) || undefined,
    vlanId: kind === 'vlan' ? info.nested(IFLA_INFO_DATA).bytes(IFLA_VLAN_ID)?.readUInt16LE() : undefined,
    rxQueues: attributes.u32(IFLA.rxQueues) ?? 1,
  };
}

export function listLinks(): Link[] {
  return dump({ action: 'list the network interfaces', type: RTM_GETLINK, body: [linkHeader(0)] }, parseLink);
}

export function setLinkUp(ifindex: number): void {
  request({
    action: `bring interface ${ifindex} up`,
    type: RTM_SETLINK,
    body: [linkHeader(ifindex, IFF_UP)],
  });
}

export function readLinkAttributes(ifindex: number): Attributes {
  const [attributes] = request(
    { action: `read interface ${ifindex}`, type: RTM_GETLINK, body: [linkHeader(ifindex)] },
    (body) => new Attributes(Buffer.from(body.subarray(IFINFOMSG_SIZE))),
  );
  return attributes;
}

export function hasCarrier(ifindex: number): boolean {
  return readLinkAttributes(ifindex).bytes(IFLA_CARRIER)?.[0] === 1;
}

export function setLinkAttribute(ifindex: number, attribute: Buffer, action: string): void {
  request({ action, type: RTM_SETLINK, body: [linkHeader(ifindex), attribute] });
}
