import { addressText, AF_INET, AF_INET6, packAddress } from '../ip.js';
import { hasCode } from '../libc.js';
import { attribute, Attributes, dump, NLM_F_CREATE, records, request, type Parser } from './netlink.js';

const RTM_NEWROUTE = 24;
const RTM_DELROUTE = 25;
const RTM_GETROUTE = 26;

// Offsets in struct rtmsg.
const RTMSG = {
  family: 0,
  prefixLength: 1,
  sourceLength: 2,
  protocol: 5,
  scope: 6,
  type: 7,
  flags: 8,
  size: 12,
};
const RTA = {
  destination: 1,
  ifindex: 4,
  gateway: 5,
  metric: 6,
  source: 7,
  metrics: 8,
  multipath: 9,
  table: 15,
  via: 18,
};
const RTAX_MTU = 2;
const RTNEXTHOP_SIZE = 8;
const RTNH_F_DEAD = 1;
const RTN_UNICAST = 1;
const RTN_LOCAL = 2;
const RT_TABLE_MAIN = 254;
const RT_SCOPE_LINK = 253;
const RTM_F_FIB_MATCH = 0x2000;
const LOOPBACK_IFINDEX = 1;

// No route; an unreachable, prohibit or blackhole route; a kernel without IPv6.
const NO_ROUTE = ['ENETUNREACH', 'EHOSTUNREACH', 'EACCES', 'EINVAL', 'EOPNOTSUPP'];

// Addresses that no network uses, so that only a default route should match them. They are looked up, never sent to.
const UNASSIGNED = [
  ['240.0.0.1', '0.0.0.1', '192.88.99.1', '203.0.113.255'],
  ['4000::1', '8000::1', '3000::1', '2001:db8:ffff::1'],
];

export interface Route {
  type: 'local' | 'unicast';
  /** The loopback interface for a local address. */
  ifindex: number;
  /** May be an IPv6 address on an IPv4 route. */
  gateway?: string;
  source?: string;
  /** Set on the route or learnt for the path; without it, the link's applies. */
  mtu?: number;
}

export interface DefaultRoute {
  family: 4 | 6;
  ifindex: number;
  gateway: string;
}

export interface MainRoute {
  address: string;
  prefixLength: number;
  metric: number;
  /** Those that are live. None for a route to a link, or to nowhere. */
  gateways: DefaultRoute[];
}

/** A route that exists for a routing daemon to learn. */
export interface TableRoute {
  address: string;
  prefixLength: number;
  table: number;
  protocol: number;
}

function routeHeader(family: number, prefixLength = 0): Buffer {
  const header = Buffer.alloc(RTMSG.size);
  header.writeUInt8(family, RTMSG.family);
  header.writeUInt8(prefixLength, RTMSG.prefixLength);
  return header;
}

function gatewayOf(attributes: Attributes): string | undefined {
  // RTA_VIA begins with a 16-bit family.
  const gateway = attributes.bytes(RTA.gateway) ?? attributes.bytes(RTA.via)?.subarray(2);
  return gateway && addressText(gateway);
}

function parseRoute(body: Buffer): Route | undefined {
  const type = body[RTMSG.type];
  const attributes = new Attributes(body.subarray(RTMSG.size));
  const ifindex = attributes.u32(RTA.ifindex);
  if (!ifindex || (type !== RTN_UNICAST && type !== RTN_LOCAL)) return undefined;
  const source = attributes.bytes(RTA.source);
  return {
    type: type === RTN_LOCAL ? 'local' : 'unicast',
    ifindex,
    gateway: gatewayOf(attributes),
    source: source && addressText(source),
    mtu: attributes.nested(RTA.metrics).u32(RTAX_MTU),
  };
}

function lookUp<T>(address: string, flags: number, parse: Parser<T>, ifindex?: number): T | undefined {
  const { family, bytes } = packAddress(address);
  const header = routeHeader(family, 8 * bytes.length);
  header.writeUInt32LE(flags, RTMSG.flags);
  const body = [
    header,
    attribute(RTA.destination, bytes),
    ...(ifindex ? [attribute(RTA.ifindex, ifindex)] : []),
  ];
  try {
    return request({ action: `find the route to ${address}`, type: RTM_GETROUTE, body }, parse)[0];
  } catch (error) {
    if (hasCode(error, ...NO_ROUTE)) return undefined;
    throw error;
  }
}

/** How this host would send to `address`, like `ip route get`. Broadcast and multicast count as no route. */
export function routeTo(address: string): Route | undefined {
  return lookUp(address, 0, parseRoute);
}

/** The prefix of the best route to `address`, or of the best that leaves by this interface. */
export function matchingPrefix(address: string, ifindex?: number): string | undefined {
  const route = lookUp(address, RTM_F_FIB_MATCH, destinationOf, ifindex);
  return route && `${route.address}/${route.prefixLength}`;
}

function dumpTable<T>(table: number, parse: Parser<T>): T[] {
  return [AF_INET, AF_INET6].flatMap((family) => {
    const body = [routeHeader(family), attribute(RTA.table, table)];
    try {
      // Asked for a family that it lacks, the kernel answers with all the others.
      return dump({ action: `list routing table ${table}`, type: RTM_GETROUTE, body }, (route) =>
        route[RTMSG.family] === family ? parse(route) : undefined,
      );
    } catch (error) {
      // A table does not exist until its first route does.
      if (hasCode(error, 'ENOENT')) return [];
      throw error;
    }
  });
}

function parseDefaultRoute(body: Buffer): DefaultRoute[] | undefined {
  return body[RTMSG.prefixLength] === 0 && body[RTMSG.type] === RTN_UNICAST ? liveGateways(body) : undefined;
}

function liveGateways(body: Buffer): DefaultRoute[] {
  const family = body[RTMSG.family] === AF_INET ? 4 : 6;
  const route = new Attributes(body.subarray(RTMSG.size));
  const multipath = route.bytes(RTA.multipath);
  const hops = multipath
    ? records(multipath).map((hop) => ({
        flags: hop[2],
        ifindex: hop.readInt32LE(4),
        gateway: gatewayOf(new Attributes(hop.subarray(RTNEXTHOP_SIZE))),
      }))
    : [{ flags: body[RTMSG.flags], ifindex: route.u32(RTA.ifindex), gateway: gatewayOf(route) }];
  return hops.flatMap(({ flags, ifindex, gateway }) =>
    ifindex && gateway && !(flags & RTNH_F_DEAD) ? [{ family, ifindex, gateway }] : [],
  );
}

/**
 * Every live gateway of the default route in use, for each family. Linux cannot list default routes alone, and a
 * router's whole table takes long to list, so this asks which route an unused address matches. It tries several,
 * since a host may have routes that discard some of them.
 */
export function listDefaultRoutes(): DefaultRoute[] {
  return UNASSIGNED.flatMap((addresses) => {
    for (const address of addresses) {
      const gateways = lookUp(address, RTM_F_FIB_MATCH, parseDefaultRoute);
      if (gateways) return gateways;
    }
    return [];
  });
}

function destinationOf(body: Buffer): { address: string; prefixLength: number } {
  const destination = new Attributes(body.subarray(RTMSG.size)).bytes(RTA.destination);
  const everywhere = body[RTMSG.family] === AF_INET ? '0.0.0.0' : '::';
  return {
    address: destination ? addressText(destination) : everywhere,
    prefixLength: body[RTMSG.prefixLength],
  };
}

export function listRoutes(table: number): TableRoute[] {
  return dumpTable(table, (body) => ({ ...destinationOf(body), table, protocol: body[RTMSG.protocol] }));
}

/** Without the routes that hold only for some sources. */
export function listMainRoutes(): MainRoute[] {
  return dumpTable(RT_TABLE_MAIN, (body) => {
    if (body[RTMSG.sourceLength] !== 0) return undefined;
    const metric = new Attributes(body.subarray(RTMSG.size)).u32(RTA.metric) ?? 0;
    return { ...destinationOf(body), metric, gateways: liveGateways(body) };
  });
}

function changeRoute(type: number, route: TableRoute, alreadyDone: string): void {
  const { address, prefixLength, table, protocol } = route;
  // To the kernel, table 0 is the main table and protocol 0 is anyone's.
  if (!(table >= 1 && table <= 0xffffffff && protocol >= 1)) {
    throw new RangeError(`No route can have table ${table} and protocol ${protocol}.`);
  }
  const { family, bytes } = packAddress(address);
  const header = routeHeader(family, prefixLength);
  header.writeUInt8(protocol, RTMSG.protocol);
  header.writeUInt8(RT_SCOPE_LINK, RTMSG.scope);
  header.writeUInt8(RTN_UNICAST, RTMSG.type);
  const adding = type === RTM_NEWROUTE;
  try {
    request({
      action: `${adding ? 'add' : 'delete'} the route to ${address}/${prefixLength} in table ${table}`,
      type,
      flags: adding ? NLM_F_CREATE : 0,
      body: [
        header,
        attribute(RTA.destination, bytes),
        attribute(RTA.table, table),
        attribute(RTA.ifindex, LOOPBACK_IFINDEX),
      ],
    });
  } catch (error) {
    if (!hasCode(error, alreadyDone)) throw error;
  }
}

/** Adds a device route on the loopback interface, unless it is there. */
export function addRoute(route: TableRoute): void {
  changeRoute(RTM_NEWROUTE, route, 'EEXIST');
}

/** Deletes what `addRoute` added, if it is there, and never a route of another protocol. */
export function deleteRoute(route: TableRoute): void {
  changeRoute(RTM_DELROUTE, route, 'ESRCH');
}
