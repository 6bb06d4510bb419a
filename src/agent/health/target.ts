// A server as the health checks see it.

import type { Balancer } from '../../balancer/balancer.js';
import type { LiveStruct } from '../../balancer/live-struct.js';
import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { familyOf } from '../../config/values/address.js';
import type { Endpoint } from '../../config/model.js';
import { healthOfGroup } from '../../config/service/routes.js';
import type { Subject } from './schedule.js';

export interface Target extends Subject, SlottedServer {
  readonly slotted: SlottedService;
  readonly state: LiveStruct;
  readonly record: LiveStruct;
}

export function targetsOf(balancer: Balancer, slotted: SlottedService): Target[] {
  const { health } = slotted.service;
  if (!health) return [];
  return slotted.servers.map((each) => ({
    ...each,
    health: healthOfGroup(health, slotted.service, each.server.group),
    slotted,
    state: balancer.serverState(each.slot),
    record: balancer.serverRecord(each.slot),
  }));
}

/** The service's address that stands for them all: the first of the server's family, where there is one. */
export function listenerOf({ server, slotted: { service } }: Target): Endpoint {
  const { address, port } =
    service.listen.find((each) => familyOf(each.address) === familyOf(server.address)) ?? service.listen[0];
  return { address, port };
}

export function endpointOf(target: Target): Endpoint {
  return { address: target.server.address, port: target.server.port ?? listenerOf(target).port };
}
