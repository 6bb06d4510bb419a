// Which of the open connections another configuration would end.

import { compileNatSources } from '../../compile/nat-sources.js';
import { assignSlots, withSlots, type SlottedService } from '../../compile/slots.js';
import {
  type Config,
  type Endpoint,
  type ForwardMode,
  type Server,
  type Service,
} from '../../config/model.js';
import { allows } from '../../config/values/access-verdict.js';
import { familyOf } from '../../config/values/address.js';
import { counted, printable } from '../../config/values/text.js';
import type { ListedFlow } from '../../tunnel/messages.js';
import type { Balancer } from '../balancer.js';
import { FlowOwners, listeningTo } from '../flow-owners.js';
import { joinedFlows } from '../join/flows.js';
import { layouts } from '../layouts.js';
import { liveFlows, type LiveFlow } from './flows.js';

/** The addresses that a server's socket has for a connection. It does not survive a change of them. */
const SEEN_BY_SERVER: Record<ForwardMode, string> = {
  nat: 'balancer to server',
  dnat: 'client to server',
  // As behind `dnat`, but a TCP connection's replies keep the way back with which it began.
  join: 'client to server, by the tunnel',
  l2: 'client to service',
  ipip: 'client to service',
  gue: 'client to service',
};

/** One line for each service and cause. `next` has its servers from DNS. */
export async function endingConnections(balancer: Balancer, next: Config): Promise<string[]> {
  const forecast = new Forecast(balancer, next);
  const counts = new Map<Service, Map<string, number>>();
  const note = (service: Service, cause?: string): void => {
    if (!cause) return;
    const causes = counts.get(service) ?? new Map<string, number>();
    counts.set(service, causes.set(cause, (causes.get(cause) ?? 0) + 1));
  };
  for (const live of liveFlows(balancer, () => true))
    if (live.stage !== 'ended') note(live.owner.slotted.service, forecast.causeOfEnd(live));

  const ids = new Map(
    balancer.services.flatMap(({ servers }) => servers.map(({ server, id }) => [server, id])),
  );
  for (const { service, server, flows } of await joinedFlows(balancer, new Set(ids.keys())))
    for (const flow of flows) note(service, forecast.causeFor(service, server, ids.get(server) ?? 0, flow));

  // The balancer cannot see a QUIC connection end, so some of these have ended already.
  return [...counts].flatMap(([{ name }, causes]) =>
    [...causes].map(([cause, count]) =>
      printable(`this would end up to ${counted(count, 'connection')} of service ${name}: ${cause}`),
    ),
  );
}

export class Forecast {
  private readonly owners: FlowOwners;
  private readonly services: readonly SlottedService[];
  /** The ids under which each service's flows find their servers. */
  private readonly serverIds: Map<SlottedService, Set<number>>;
  private readonly movesIpv6Sources: boolean;
  private readonly natSourceAt = layouts().struct('flow').offsetOf('nat_source');
  private readonly listeners = new Map<string, { slotted: SlottedService } | undefined>();

  constructor(balancer: Balancer, next: Config) {
    this.owners = new FlowOwners(balancer);
    this.services = withSlots(next, assignSlots(next, balancer.services, balancer.manifest.generation + 1));
    this.serverIds = new Map(
      this.services.map((each) => [
        each,
        new Set(each.servers.flatMap(({ id, formerIds }) => [id, ...formerIds])),
      ]),
    );
    const [before, after] = [balancer.config, next].map(({ natSources = [] }) =>
      compileNatSources(natSources),
    );
    this.movesIpv6Sources = !before.pools[1].network.equals(after.pools[1].network);
  }

  /** The service that will get what is sent there. */
  serviceAt(destination: Endpoint): SlottedService | undefined {
    const key = `${destination.address} ${destination.port}`;
    if (!this.listeners.has(key))
      this.listeners.set(
        key,
        listeningTo(
          destination,
          this.services.map((slotted) => ({ slotted })),
        ),
      );
    return this.listeners.get(key)?.slotted;
  }

  causeOfEnd({ owner, protocol, flow }: LiveFlow): string | undefined {
    const destination = this.owners.destinationOf(flow);
    if (!destination) return undefined;
    const ends = { client: this.owners.clientOf(flow), destination, protocol };
    const cause = this.causeFor(owner.slotted.service, owner.server, owner.id, ends);
    if (cause) return cause;
    // A flow keeps the last 32 bits of its source, even if those are no longer listed.
    const hasIpv6Source = familyOf(owner.server.address) === 6 && flow.readUInt32BE(this.natSourceAt) !== 0;
    return hasIpv6Source && this.movesIpv6Sources
      ? 'their IPv6 address of "nat_source" is removed'
      : undefined;
  }

  /** The causes that hold in every mode. */
  causeFor(
    { forward: was }: Service,
    server: Server,
    id: number,
    ends: Omit<ListedFlow, 'idleMs'>,
  ): string | undefined {
    const slotted = this.serviceAt(ends.destination);
    if (!slotted) return 'their address or port is no longer in "listen"';

    const { forward, protocols, access } = slotted.service;
    if (!protocols.includes(ends.protocol)) return `"protocols" no longer has ${ends.protocol}`;
    if (!this.serverIds.get(slotted)?.has(id)) return `server ${server.name} is removed`;
    if (access && !allows(access, ends.client.address)) return 'their clients are denied';
    const seesTheSame = SEEN_BY_SERVER[was] === SEEN_BY_SERVER[forward];
    return seesTheSame ? undefined : `"forward" changes from ${was} to ${forward}`;
  }
}
