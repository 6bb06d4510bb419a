// Loads bpf/join/join.bpf.c for a plan. Nothing is attached yet.

import { randomBytes } from 'node:crypto';
import { compileJoinKeys } from '../../compile/join.js';
import { portBitmap } from '../../compile/port-filter.js';
import { compilePortGroups } from '../../compile/port-groups.js';
import { ticksOf } from '../../compile/services.js';
import type { Listener } from '../../config/model.js';
import { addressBytes } from '../../config/values/address.js';
import { PortGroups } from '../../config/values/ports.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfObject } from '../../kernel/bpf/object.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { ticksPerSecond } from '../../kernel/clock.js';
import type { Link } from '../../kernel/netlink/links.js';
import { fillMaps, setConstants, sizeMaps } from '../../loader/fill.js';
import { openObject, withMap } from '../../loader/objects.js';
import { loadWithRecord, mapNamed } from '../record.js';
import type { JoinedService, Plan } from './plan.js';

export const PROGRAMS = { ingress: 'quiclb_join_in', egress: 'quiclb_join_out' };

export type Programs = Record<keyof typeof PROGRAMS, BpfProgram>;

/** What the next programs take over, so that running `join` again loses nothing. */
export const STATE_MAPS = [
  'host_state',
  'service_states',
  'balancers',
  'flows',
  'cids',
  'early_cids',
  'counts',
];
const FLOWS_IN_SET = 16;
const PRESENT = Buffer.of(1);

/** `keys` are by service name. `previous` has the maps of the programs to be replaced. The caller closes the result. */
export function loadJoin(
  plan: Plan,
  keys: ReadonlyMap<string, readonly Buffer[]>,
  link: Link,
  previous?: ReadonlyMap<string, BpfMap>,
): Programs {
  const object = openObject('join');
  try {
    const listen = plan.services.flatMap((service) => service.listen);
    const hasRanges = listen.some(({ lastPort }) => lastPort !== undefined);
    const arrays = { port_groups: compilePortGroups(listen) };
    const tables = tablesOf(object, plan, keys);
    const sets = previous ? mapNamed(previous, 'flows').maxEntries : plan.tableSize / FLOWS_IN_SET;
    setConstants(object, {
      settings: {
        addresses: [plan.addresses[4], plan.addresses[6]].map((each) => addressBytes(each ?? '::')),
        ifindex: link.index,
        mtu: link.mtu,
        mac: link.mac,
        ticks_per_second: ticksPerSecond(),
        sets,
        has_port_ranges: hasRanges,
        tunnel_ports: portBitmap(plan.services.map(({ tunnelPort }) => ({ port: tunnelPort }))),
        served_ports: portBitmap(plan.services.flatMap(servedPorts)),
      },
    });
    sizeMaps(object, arrays);
    for (const [name, entries] of Object.entries(tables)) object.setMaxEntries(name, entries.length || 1);
    object.setMaxEntries('flows', sets);
    object.setMaxEntries('cids', plan.tableSize);
    if (previous) for (const name of STATE_MAPS) object.reuseMap(name, mapNamed(previous, name));

    loadWithRecord(object, plan);
    fillMaps(object, arrays);
    for (const [name, entries] of Object.entries(tables))
      withMap(object, name, (map) => entries.forEach(([key, value]) => map.update(key, value)));
    if (!previous) {
      const state = object.btf.struct('host_state').encode({ seed: randomBytes(8).readBigUInt64LE() });
      withMap(object, 'host_state', (map) => map.update(0, state));
    }
    return { ingress: object.program(PROGRAMS.ingress), egress: object.program(PROGRAMS.egress) };
  } finally {
    object.close();
  }
}

type Ports = Omit<Listener, 'address'>;

/** The key opens these ports of the host to the tunnel, and no others. */
function servedPorts({ takesAnyPort, servers, listen }: JoinedService): Ports[] {
  if (takesAnyPort) return [{ port: 1, lastPort: 0xffff }];
  return servers.flatMap(({ port }): readonly Ports[] => (port ? [{ port }] : listen));
}

function tablesOf(
  { btf }: BpfObject,
  { services, ownAddresses }: Plan,
  keys: ReadonlyMap<string, readonly Buffer[]>,
): Record<string, Buffer[][]> {
  const groups = new PortGroups(services.flatMap(({ listen }) => listen));
  const listenersOf = (service: JoinedService): Buffer[][] => {
    const value = btf.struct('listener').encode({
      service: service.id,
      takes_udp: service.protocols.some((protocol) => protocol !== 'tcp'),
      is_plain_udp: service.protocols.includes('udp'),
      takes_tcp: service.protocols.includes('tcp'),
      returns_directly: service.return === 'direct',
      tunnel_port: service.tunnelPort,
      idle_ticks: ticksOf(service.idleTimeoutMs, ticksPerSecond()),
      keys: compileJoinKeys(keys.get(service.name) ?? []),
    });
    return service.listen.flatMap((listener) =>
      groups
        .of(listener)
        .map((port) => [
          btf.struct('endpoint').encode({ address: addressBytes(listener.address), port }),
          value,
        ]),
    );
  };
  return {
    listeners: services.flatMap(listenersOf),
    own_addresses: ownAddresses.map((address) => [addressBytes(address), PRESENT]),
  };
}
