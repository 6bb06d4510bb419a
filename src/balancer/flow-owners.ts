// Whose flow an entry is: from the ids that the tables keep to today's servers (bpf/balancer/flow/servers.h).

import { endpointsOf } from '../compile/listeners.js';
import { tcpIdleMs, ticksOf } from '../compile/services.js';
import type { SlottedServer, SlottedService } from '../compile/slots.js';
import type { Endpoint, Protocol, Service } from '../config/model.js';
import { addressText } from '../config/values/address.js';
import { portsOverlap } from '../config/values/ports.js';
import { ticksPerSecond } from '../kernel/clock.js';
import type { Balancer } from './balancer.js';
import { enumerator, layouts } from './layouts.js';
import type { Flows } from './state-tables.js';

export interface Owner extends SlottedServer {
  readonly slotted: SlottedService;
  readonly idleTicks: Readonly<Record<Protocol, number>>;
}

export class FlowOwners {
  /** After a service has been split, an id has several. */
  private readonly byId = new Map<number, Owner[]>();
  private readonly clientAt = layouts().struct('flow').offsetOf('client');
  private readonly clientPortAt = layouts().struct('flow').offsetOf('client_port');
  private readonly slotAt = layouts().struct('flow').offsetOf('listen_address');
  private readonly portAt = layouts().struct('flow').offsetOf('listen_port');
  private readonly offered = enumerator('quic_state', 'QUIC_OFFERED');
  private readonly proven = enumerator('grade', 'GRADE_PROVEN');

  constructor(
    private readonly balancer: Balancer,
    hertz = ticksPerSecond(),
  ) {
    const tcp = ticksOf(tcpIdleMs(balancer.services), hertz);
    for (const slotted of balancer.services) {
      const quic = ticksOf(slotted.service.idleTimeoutMs, hertz);
      const idleTicks = { quic, udp: quic, tcp };
      for (const { server, slot, id, formerIds } of slotted.servers) {
        // Spelt out, as spreading takes several times as long.
        const owner = { server, slot, id, formerIds, slotted, idleTicks };
        for (const each of [id, ...formerIds])
          this.byId.set(each, this.byId.get(each)?.concat(owner) ?? [owner]);
      }
    }
  }

  /** Any owner of state that has no listen address. */
  withId(serverId: number): Owner | undefined {
    return this.byId.get(serverId)?.[0];
  }

  /** Undefined if the entry is empty or has lapsed, or its server has gone, or only a search has used it. */
  ofLiveFlow(flows: Flows, id: number, protocol: Protocol): Owner | undefined {
    if (protocol === 'quic' && flows.state(id) === this.offered && flows.grade(id) !== this.proven)
      return undefined;
    const heirs = this.byId.get(flows.serverId(id));
    const owner = heirs && (heirs.length === 1 ? heirs[0] : this.heirOf(flows.entry(id), heirs));
    return owner && usesFlows(owner.slotted.service, protocol) && flows.isLive(id, owner.idleTicks[protocol])
      ? owner
      : undefined;
  }

  clientOf(flow: Buffer): Endpoint {
    const address = addressText(flow.subarray(this.clientAt, this.clientAt + 16));
    return { address, port: flow.readUInt16BE(this.clientPortAt) };
  }

  /** Undefined for a flow from state version 1 that has been silent since. */
  destinationOf(flow: Buffer): Endpoint | undefined {
    const address = this.balancer.manifest.listenAddresses?.[flow.readUInt16LE(this.slotAt) - 1];
    return address === undefined ? undefined : { address, port: flow.readUInt16BE(this.portAt) };
  }

  private heirOf(flow: Buffer, heirs: readonly Owner[]): Owner | undefined {
    const destination = this.destinationOf(flow);
    return destination ? listeningTo(destination, heirs) : heirs[0];
  }
}

/** Under `join` only plain UDP does, in QUIC's table. Any other entry is left from an earlier forwarding mode. */
function usesFlows({ forward, protocols }: Service, protocol: Protocol): boolean {
  return forward !== 'join' || (protocol !== 'tcp' && protocols.includes('udp'));
}

/** An address that a service names wins over another's wildcard. */
export function listeningTo<T extends { slotted: SlottedService }>(
  destination: Endpoint,
  candidates: readonly T[],
): T | undefined {
  const among = (wildcardsAre: string[]): T | undefined =>
    candidates.find(({ slotted }) =>
      endpointsOf(slotted.service, wildcardsAre).some(
        (each) => each.address === destination.address && portsOverlap(each, destination),
      ),
    );
  return among([]) ?? among([destination.address]);
}
