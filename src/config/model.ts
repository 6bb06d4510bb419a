// The one model that the rest of the product sees: validated, with every default filled in and
// every key read, whichever kind of file it came from.

import type { CidConfig, CidFormat } from '../quic/cid/config.js';
import type { TokenConfig } from '../quic/token/config.js';

export const FORWARD_MODES = ['nat', 'dnat', 'l2', 'ipip', 'gue'] as const;
export type ForwardMode = (typeof FORWARD_MODES)[number];

export const RETRY_MODES = ['inactive', 'active', 'auto'] as const;
export type RetryMode = (typeof RETRY_MODES)[number];

export interface Config {
  readonly services: readonly Service[];
  /** Entries in each state table (flows, NAT, learned CIDs). A power of two. */
  readonly tableSize: number;
  /** Source ports for `nat`. Absent: all from 1024 up that lie outside the host's ephemeral range. */
  readonly natPorts?: PortRange;
  readonly announce?: Announce;
}

export interface Service {
  /** Unique. Defaults to the first listen address as written in canonical form. */
  readonly name: string;
  /** `0.0.0.0` and `::` stand for every local address of that family; ":443" gives both. */
  readonly listen: readonly Endpoint[];
  readonly forward: ForwardMode;
  readonly proxyProtocol: boolean;
  readonly cidFormat: CidFormat;
  readonly cidConfigs: readonly CidConfig[];
  readonly servers: readonly Server[];
  readonly idleTimeoutMs: number;
  /** Absent: CIDs that name no server are not learned. */
  readonly learnCids?: LearnCids;
  readonly tunnel: Tunnel;
  /** Absent: servers are not checked. */
  readonly health?: Health;
  readonly retry?: Retry;
}

export interface Endpoint {
  /** Canonical text (RFC 5952 for IPv6), without brackets. */
  readonly address: string;
  readonly port: number;
}

export interface Server {
  /** Unique in its service. Defaults to the address, with the port if one is given. */
  readonly name: string;
  readonly address: string;
  /** Absent: the port that the client sent to. */
  readonly port?: number;
  readonly sids: readonly ServerId[];
  /** 1 or more. */
  readonly weight: number;
  /** Takes new connections only while no other server can. */
  readonly backup: boolean;
  /** Takes no new connections, but keeps those that name it. */
  readonly down: boolean;
}

export interface ServerId {
  readonly configId: number;
  /** Exactly the config's sidLength octets. */
  readonly sid: Buffer;
}

export interface LearnCids {
  /** Octets of a short header's CID to learn on a flow whose handshake did not show the length. */
  readonly cidLength: number;
}

export interface Tunnel {
  /** The UDP port of `gue`. */
  readonly port: number;
  /** At most one for each family. The outer source varies by flow within it. Absent: the host's address. */
  readonly sources: readonly Prefix[];
}

export interface Prefix {
  readonly address: string;
  readonly length: number;
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

export interface Health {
  readonly intervalMs: number;
  readonly rise: number;
  readonly fall: number;
}

export interface Retry {
  readonly mode: RetryMode;
  readonly token: TokenConfig;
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
