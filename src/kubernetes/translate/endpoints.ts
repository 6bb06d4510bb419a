// A Service's endpoints as the servers of one of its ports. Pure.

import type { V1Endpoint, V1EndpointSlice, V1ServicePort } from '@kubernetes/client-node';
import { DEFAULTS } from '../../config/defaults.js';
import type { Server, Service } from '../../config/model.js';
import { addressSids } from '../../config/service/server-ids.js';
import {
  canonicalAddress,
  familyOf,
  formatEndpoint,
  isGroupAddress,
  isLoopback,
  isWildcard,
} from '../../config/values/address.js';
import type { Bundle } from '../api/cluster.js';
import { portsOf } from './ports.js';

const POD_NAME = /^[a-z0-9][a-z0-9.-]{0,252}$/;

export interface Surroundings {
  /** The servers that it has now. */
  readonly running: readonly Server[];
  /** A server at such an address would send packets round in a loop. */
  isServiceAddress(address: string): boolean;
  warn(warning: string): void;
}

/**
 * Every endpoint is a server, so that it keeps its connections for as long as its pod is there. One that is
 * terminating, or is not ready, is `down`, and gets no new ones.
 */
export function serversOf(template: Service, { service, slices }: Bundle, around: Surroundings): Server[] {
  const [listener] = template.listen;
  const entries = (portsOf(service).get(listener.port) ?? []).filter(({ protocol }) =>
    template.protocols.some((each) => (each === 'tcp' ? protocol === 'TCP' : protocol === 'UDP')),
  );
  const servers = new Map<string, Server>();
  for (const slice of slices.filter(
    ({ addressType }) => addressType === `IPv${familyOf(listener.address)}`,
  )) {
    const port = targetPort(slice, entries, around);
    for (const endpoint of port ? (slice.endpoints ?? []) : []) {
      const address = addressOf(endpoint, service.metadata?.namespace, around);
      if (!address) continue;
      const { ready = true, terminating = false } = endpoint.conditions ?? {};
      const key = formatEndpoint({ address, port });
      // An endpoint can be in two slices for a moment, and a new pod can have the address of one that is terminating.
      if (servers.get(key)?.down === false) continue;
      servers.set(key, {
        name: endpoint.targetRef?.name ?? key,
        address,
        port,
        sids: addressSids(address, template.cidConfigs),
        weight: DEFAULTS.weight,
        backup: false,
        down: terminating || !ready,
      });
    }
  }
  // The slices come in no fixed order.
  const sorted = [...servers].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, server]) => server);
  return withUniqueNames(template.cidConfigs.length > 0 ? withoutClashes(sorted, around) : sorted);
}

/** The pods of one slice agree on the number behind a named targetPort. */
function targetPort(
  { ports, endpoints }: V1EndpointSlice,
  entries: readonly V1ServicePort[],
  { running, warn }: Surroundings,
): number | undefined {
  const numbers = entries.map(
    (entry) => ports?.find(({ name }) => (name ?? '') === (entry.name ?? ''))?.port,
  );
  if (new Set(numbers).size === 1 && numbers[0]) return numbers[0];
  // An edit that parts TCP from UDP must not take the servers away.
  const inUse = numbers.find((number) => running.some(({ port }) => port === number));
  if (!inUse && entries.length > 0 && endpoints?.length)
    warn(
      `some pods are left out of port ${entries[0].port}: they lack its targetPort, or have one for TCP and another for UDP`,
    );
  return inUse;
}

function addressOf(
  { addresses, targetRef }: V1Endpoint,
  namespace: string | undefined,
  { isServiceAddress, warn }: Surroundings,
): string | undefined {
  const address = canonicalAddress(addresses[0]);
  if (targetRef?.kind !== 'Pod' || targetRef.namespace !== namespace || !POD_NAME.test(targetRef.name ?? ''))
    return void warn(`${addresses[0]} is left out: it is not a pod of this namespace`);
  if (!address || [isWildcard, isLoopback, isGroupAddress, isServiceAddress].some((test) => test(address)))
    return void warn(`pod ${targetRef.name} is left out: no server can have the address ${addresses[0]}`);
  return address;
}

/** The server that has an ID already keeps it, as its connections depend on it. */
function withoutClashes(servers: readonly Server[], { running, warn }: Surroundings): Server[] {
  const incumbents = new Set(running.map(formatEndpoint));
  const isNew = (server: Server): number => Number(!incumbents.has(formatEndpoint(server)));
  const [owners, leftOut] = [new Map<string, Server>(), new Set<Server>()];
  for (const server of servers.toSorted((a, b) => isNew(a) - isNew(b))) {
    const ids = server.sids.map(({ configId, sid }) => `${configId}/${sid.toString('hex')}`);
    const owner = ids.map((id) => owners.get(id)).find(Boolean);
    if (owner) {
      leftOut.add(server);
      warn(
        `pod ${server.name} is left out: its address gives the server ID of ${owner.name}. Raise sid_len.`,
      );
    } else for (const id of ids) owners.set(id, server);
  }
  return servers.filter((server) => !leftOut.has(server));
}

/** A StatefulSet's pod comes back under the same name, and may be listed with both addresses for a moment. */
function withUniqueNames(servers: readonly Server[]): Server[] {
  const names = new Set<string>();
  return servers.map((server) => {
    if (names.has(server.name)) return { ...server, name: formatEndpoint(server) };
    names.add(server.name);
    return server;
  });
}
