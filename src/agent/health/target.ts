// One check of one server.

import type { Balancer } from '../../balancer/balancer.js';
import type { LiveStruct } from '../../balancer/live-struct.js';
import { verdictOf } from '../../balancer/probe/findings.js';
import { placeOf, PLACES, recordedFinding } from '../../balancer/probe/verdicts.js';
import type { SlottedService } from '../../compile/slots.js';
import { familyOf } from '../../config/values/address.js';
import type { Endpoint, Server } from '../../config/model.js';
import { checksOf, type Check } from '../../config/service/checks.js';
import { workOf, type Subject } from './schedule.js';

export interface Target extends Subject, Check {
  readonly server: Server;
  readonly slot: number;
  readonly slotted: SlottedService;
  /** Of its verdict in `state`. */
  readonly place: number;
  readonly state: LiveStruct;
  readonly record: LiveStruct;
}

export function targetsOf(balancer: Balancer, slotted: SlottedService): Target[] {
  const { health } = slotted.service;
  if (!health) return [];
  return slotted.servers.flatMap(({ server, slot, id }) => {
    const [state, record] = [balancer.serverState(slot), balancer.serverRecord(slot)];
    return checksOf(slotted.service, server).map((check) => {
      const place = placeOf(check);
      const finding = recordedFinding(state, place);
      const isNew = !finding || verdictOf(finding) === 'unchecked';
      const subject = { id: id * PLACES.length + place, health, work: workOf(check.probe), isNew };
      return { ...check, ...subject, server, slot, slotted, place, state, record };
    });
  });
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
