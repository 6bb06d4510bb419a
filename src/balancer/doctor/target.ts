// One server, as clients reach it at one address of its service.

import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { formatEndpoint } from '../../config/values/address.js';
import { translates, type Endpoint } from '../../config/model.js';
import { probeOfGroup } from '../../config/service/routes.js';
import type { LiveStruct } from '../live-struct.js';

export interface Hello {
  readonly serverName?: string;
  readonly alpn: readonly string[];
}

export interface Target extends SlottedServer {
  readonly slotted: SlottedService;
  /** Its `struct server`. */
  readonly record: LiveStruct;
  /** Never a wildcard. */
  readonly listen: Endpoint;
  readonly hello: Hello;
}

/** Behind `nat` and `dnat`, where a socket of this host reaches the server as a client does. */
export function isTranslated({ slotted: { service } }: Pick<Target, 'slotted'>): boolean {
  return translates(service.forward);
}

export function isJoined({ slotted: { service } }: Pick<Target, 'slotted'>): boolean {
  return service.forward === 'join';
}

/** Whether the server's replies come back by the tunnel of `join`, whatever the client's address. */
export function repliesByTunnel(target: Pick<Target, 'slotted'>): boolean {
  return isJoined(target) && target.slotted.service.tunnel.return !== 'direct';
}

/** The server's own address, and the port that it serves on. */
export function ownEndpoint({ server, listen }: Target): Endpoint {
  return { address: server.address, port: server.port ?? listen.port };
}

/** Where the answers to `converse` should come from, as text. Except under `join`, the server's socket is there too. */
export function servingEndpoint(target: Target): string {
  return formatEndpoint(isTranslated(target) ? ownEndpoint(target) : target.listen);
}

/** The operator's choice, or else what the server's routes and the health probe say, or else HTTP/3 with no name. */
export function helloFor(
  { service }: SlottedService,
  { server }: SlottedServer,
  chosen: Partial<Hello>,
): Hello {
  const stated = service.health?.probe;
  const probe = {
    type: 'handshake' as const,
    serverName: stated && 'serverName' in stated ? stated.serverName : undefined,
    alpn: stated?.type === 'handshake' ? stated.alpn : ['h3'],
  };
  const routed = probeOfGroup(probe, service, server.group) as Hello;
  return { serverName: chosen.serverName ?? routed.serverName, alpn: chosen.alpn ?? routed.alpn };
}
