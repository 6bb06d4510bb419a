// The one model that the rest of the product sees: validated, with every default filled in and
// every key read, whichever kind of file it came from.

import type { CidConfig, CidFormat } from '../quic/cid/config.js';
import type { TokenConfig } from '../quic/token/config.js';

export const FORWARD_MODES = ['nat', 'dnat', 'l2', 'ipip', 'gue', 'join'] as const;
export type ForwardMode = (typeof FORWARD_MODES)[number];

/** Whether the balancer rewrites addresses and ports, and so must keep each flow and see its replies. */
export function translates(forward?: ForwardMode): boolean {
  return forward === 'nat' || forward === 'dnat';
}

/** Whether a server must hold the service's address and port, and answers its clients from those. */
export function isDirectReturn(forward?: ForwardMode): boolean {
  return forward === 'l2' || tunnels(forward);
}

/** Whether packets reach the server in a standard tunnel, which Linux or `decap` unwraps. */
export function tunnels(forward?: ForwardMode): boolean {
  return forward === 'ipip' || forward === 'gue';
}

export const TUNNEL_RETURNS = ['balancer', 'direct'] as const;
export type TunnelReturn = (typeof TUNNEL_RETURNS)[number];

export const REPLY_TO = ['auto', 'sender', 'route'] as const;
export type ReplyTo = (typeof REPLY_TO)[number];

export const PROTOCOLS = ['quic', 'udp', 'tcp'] as const;
export type Protocol = (typeof PROTOCOLS)[number];

/** What a service takes its datagrams for, if it has any. `udp` is for those that are not QUIC, so it never has both. */
export function datagramProtocol({ protocols }: Pick<Service, 'protocols'>): 'quic' | 'udp' | undefined {
  return protocols.find((protocol) => protocol !== 'tcp');
}

export const PROXY_VERSIONS = ['v1', 'v2'] as const;
/** `true` is nginx-quic-lb's header. service/proxy.ts says what each puts on which protocol. */
export type ProxyProtocol = boolean | (typeof PROXY_VERSIONS)[number];

/** Whether a TCP connection can begin with the balancer's SYN cookie, and get its server later. */
export function canSplice(forward?: ForwardMode): boolean {
  return translates(forward) || forward === 'join';
}

/** Whether the service's routes choose the servers of its TCP connections too. */
export function routesTcp({ routing, protocols, forward }: Service): boolean {
  return routing !== undefined && protocols.includes('tcp') && canSplice(forward);
}

export const RETRY_MODES = ['inactive', 'active', 'auto'] as const;
export type RetryMode = (typeof RETRY_MODES)[number];

export interface Config {
  readonly services: readonly Service[];
  /** How many flows the tables hold. A power of two. */
  readonly tableSize: number;
  /** Source ports for `nat`. Absent: all from 1024 up; see src/compile/port-blocks.ts. */
  readonly natPorts?: PortRange;
  /** Further source addresses for `nat`. Those of IPv6 share their first 96 bits. */
  readonly natSources?: readonly Prefix[];
  /** HOST:PORT, which an agent reads when it starts. */
  readonly metrics?: string;
  readonly announce?: Announce;
}

export interface Service {
  /** Unique. Defaults to the first listen address as written in canonical form. */
  readonly name: string;
  /** `0.0.0.0` and `::` stand for every local address of that family; ":443" gives both. */
  readonly listen: readonly Listener[];
  /** In the order of PROTOCOLS, and never empty. */
  readonly protocols: readonly Protocol[];
  readonly forward: ForwardMode;
  /** Which neighbour gets what the balancer sends to a client. */
  readonly replyTo: ReplyTo;
  readonly proxyProtocol: ProxyProtocol;
  readonly cidFormat: CidFormat;
  readonly cidConfigs: readonly CidConfig[];
  /** Those that the file lists and, in a running balancer, those that `lookups` have found. May be empty. */
  readonly servers: readonly Server[];
  /** Absent: the service has none. */
  readonly lookups?: readonly Lookup[];
  readonly idleTimeoutMs: number;
  /** Absent: CIDs that name no server are not learned. */
  readonly learnCids?: LearnCids;
  readonly tunnel: Tunnel;
  /** Absent: servers are not checked. */
  readonly health?: Health;
  /** How long a server that begins to take connections needs to gain its full share. Absent: no time. */
  readonly slowStartMs?: number;
  readonly retry?: Retry;
  /** Absent: the service has no routes. */
  readonly routing?: Routing;
  /** Absent: every client may connect. */
  readonly access?: Access;
  readonly limit?: Limit;
}

export interface Limit {
  /** New connections a second from one IPv4 address or IPv6 /64, for each protocol. */
  readonly newPerSource: number;
}

/** The longest matching prefix decides, and `deny` wins a tie. With `allow`, no match means deny. */
export interface Access {
  readonly allow?: PrefixList;
  readonly deny?: PrefixList;
}

/** See prefix-list.ts. */
export interface PrefixList {
  readonly count: number;
  readonly packed: string;
}

export interface Routing {
  readonly routes: readonly Route[];
  /** With `forward`, new connections go to the servers without a group while no agent runs. */
  readonly withoutAgent: 'forward' | 'drop';
}

export interface Route {
  /** In lower-case ASCII: "example.com", "*.example.com" or "*". */
  readonly serverNames: readonly string[];
  /** Empty: any protocol. */
  readonly alpn: readonly string[];
  /** Absent: the servers without a group. */
  readonly group?: string;
}

export interface Endpoint {
  /** Canonical text (RFC 5952 for IPv6), without brackets. */
  readonly address: string;
  readonly port: number;
}

export interface Listener extends Endpoint {
  /** Above `port`, and included. Absent: that port alone. */
  readonly lastPort?: number;
}

export interface Server {
  /** Unique in its service. Defaults to the address, with the port if one is given. */
  readonly name: string;
  readonly address: string;
  /** Absent: the port that the client sent to. */
  readonly port?: number;
  readonly sids: readonly ServerId[];
  /** Absent: it takes the connections that match no route. */
  readonly group?: string;
  /** 1 or more. */
  readonly weight: number;
  /** Takes new connections only while no other server can. */
  readonly backup: boolean;
  /** How many better priorities its SRV records have. Absent: none. */
  readonly tier?: number;
  /** Takes no new connections, but keeps those that name it. */
  readonly down: boolean;
  /** The content of this nginx's `quic_host_key` file. Absent: the service's applies. */
  readonly hostKey?: Buffer;
  /** The name of the lookup that found it. Absent: the file lists it. */
  readonly origin?: string;
  /** It has left DNS, and is `down` until it is idle and removed. */
  readonly leaving?: true;
}

/** An entry of "servers" that stands for a server at each address that DNS gives. */
export interface Lookup extends Pick<Server, 'group' | 'backup' | 'down' | 'hostKey'> {
  /** Unique in its service. Defaults to the domain, with the port if one is given. */
  readonly name: string;
  readonly type: 'host' | 'srv';
  /** In lower-case ASCII. With a final dot, the search list is not used. */
  readonly domain: string;
  readonly port?: number;
  /** Absent: every family that the service can reach. */
  readonly family?: 4 | 6;
  readonly sidFromAddress: boolean;
  /** Absent: that of the SRV record, or else the default. */
  readonly weight?: number;
  /** Absent in a configuration that has only been read. */
  readonly found?: Found;
}

/** What a lookup has found. An attached balancer stores it in this form. */
export interface Found {
  readonly members: readonly Member[];
  /** The rest of the last good answer. */
  readonly leftOut: readonly { readonly target: Target; readonly why: string }[];
  /** Absent while the latest answer is good. `since` is in ISO 8601. */
  readonly failure?: { readonly message: string; readonly since: string };
}

/** What the records say of one server. Only SRV gives a priority and a weight. */
export interface Target {
  readonly address: string;
  readonly port?: number;
  readonly priority?: number;
  readonly weight?: number;
}

export interface Member extends Target {
  readonly leaving?: true;
}

export interface ServerId {
  readonly configId: number;
  /** Exactly the config's sidLength octets. */
  readonly sid: Buffer;
}

export interface LearnCids {
  /** Octets in the servers' CIDs, and so in those that the Retry service makes up. */
  readonly cidLength: number;
  /** The file gives the length. Only then is it used to learn CIDs before any handshake has shown theirs. */
  readonly isStated?: true;
  /** How many packets a second each server may be offered, to find a connection's owner. Absent: none. */
  readonly search?: number;
}

/** How many packets a second each server of the service may be offered. 0 if it is not searched. */
export function searchBudget({ forward, protocols, learnCids }: Service): number {
  return forward === 'join' || (translates(forward) && protocols.includes('quic'))
    ? (learnCids?.search ?? 0)
    : 0;
}

export interface Tunnel {
  /** The UDP port of `gue` and `join`. */
  readonly port: number;
  /** At most one for each family. The outer source varies by flow within it. Absent: the host's address. */
  readonly sources: readonly Prefix[];
  /** Only under `join`, like `return`. The first signs, and either is accepted. */
  readonly keys?: readonly Buffer[];
  readonly return?: TunnelReturn;
}

export interface Prefix {
  readonly address: string;
  readonly length: number;
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

export const PROBE_TYPES = ['version-negotiation', 'handshake', 'tcp', 'http', 'dns'] as const;
export type Probe = NegotiationProbe | HandshakeProbe | TcpProbe | HttpProbe | DnsProbe;

export interface NegotiationProbe {
  readonly type: 'version-negotiation';
  /** What a server is sent that does not answer. Only the default probe has one. */
  readonly fallback?: HandshakeProbe;
}

export interface HandshakeProbe {
  readonly type: 'handshake';
  /** In ASCII. */
  readonly serverName?: string;
  readonly alpn: readonly string[];
}

export interface TcpProbe {
  readonly type: 'tcp';
  /** Absent: the port on which the server takes QUIC. */
  readonly port?: number;
}

export interface HttpProbe {
  readonly type: 'http';
  readonly serverName?: string;
  readonly port?: number;
  readonly path: string;
  readonly tls: boolean;
}

export interface DnsProbe {
  readonly type: 'dns';
  /** A name that the server must resolve. Absent: any answer will do. */
  readonly serverName?: string;
}

export interface Health {
  /** The one that the file names. See service/checks.ts for all that are sent. */
  readonly probe?: Probe;
  readonly intervalMs: number;
  readonly rise: number;
  readonly fall: number;
}

export interface Retry {
  readonly mode: RetryMode;
  readonly token: TokenConfig;
  /** Retries carry a token of the balancer's own, and the server's is put in its place on admission. */
  readonly swapsTokens?: boolean;
  /** While Retry is active, a SYN gets a cookie, and reaches no server. */
  readonly guardsTcp?: true;
  /** Initials a second at which `auto` turns on, and under which it turns off again. */
  readonly auto: { readonly onRate: number; readonly offRate: number };
  /** What becomes of an Initial that needs the agent while none runs. */
  readonly withoutAgent: 'forward' | 'drop';
  /** For QUIC versions that the Retry service does not speak. At most 8; the default denies none. */
  readonly otherVersions: { readonly policy: 'allow' | 'deny'; readonly versions: readonly number[] };
}

/** Keeps a route to each service address in a kernel table, for a routing daemon to announce. */
export interface Announce {
  readonly table: number;
  /** How long `detach` keeps forwarding after it has withdrawn the routes. */
  readonly withdrawMs: number;
}

/** Whether the data plane must carry probes: those of health checks, or those by which `doctor` reaches a joined server. */
export function isProbed({ health, forward }: Service): boolean {
  return health !== undefined || forward === 'join';
}
