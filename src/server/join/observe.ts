// What a joined host knows: its balancers, its connections and its counters.

import type { Protocol, TunnelReturn } from '../../config/model.js';
import { addressBytes, addressText, familyOf, formatEndpoint } from '../../config/values/address.js';
import { listenTexts } from '../../config/write/to-conf-json.js';
import { monotonicMs } from '../../kernel/clock.js';
import { ETHERTYPE } from '../../kernel/sockets/filtered.js';
import { typesOf } from '../../loader/objects.js';
import { listFlows, udpPacket, type ListedFlow, type Question, type Report } from '../../tunnel/messages.js';
import { mapNamed, readOutcomes } from '../record.js';
import type { Joined } from './joined.js';
import type { JoinedService } from './plan.js';

export interface HeardBalancer {
  readonly address: string;
  /** Since its last packet or heartbeat. */
  readonly silent_ms: number;
  readonly knows_of_drain: boolean;
}

/** The output of `join --status --json`. */
export interface JoinStatus {
  readonly interface: string;
  readonly drained: boolean;
  readonly services: readonly {
    readonly name: string;
    readonly listen: readonly string[];
    readonly protocols: readonly Protocol[];
    readonly return: TunnelReturn;
    readonly tunnel_port: number;
    readonly servers: readonly { readonly name: string; readonly address: string }[];
    readonly connections: number;
    readonly balancers: readonly HeardBalancer[];
  }[];
  readonly packets: Readonly<Record<string, number>>;
}

const ETHERNET_HEADER = 14;

export async function joinStatus(joined: Joined): Promise<JoinStatus> {
  const packets = readOutcomes('join', joined.maps);
  const services = joined.plan.services.map(async (service) => ({
    name: service.name,
    listen: listenTexts(service.listen),
    protocols: service.protocols,
    return: service.return,
    tunnel_port: service.tunnelPort,
    servers: service.servers.map(({ name, address, port }) => ({
      name,
      address: formatEndpoint({ address, port }),
    })),
    connections: (await connectionsOf(joined, service)).length,
    balancers: balancersOf(joined, service),
  }));
  return {
    interface: joined.link.name,
    drained: isDrained(joined),
    services: await Promise.all(services),
    packets,
  };
}

const drainedAt = (): number => typesOf('join').struct('host_state').offsetOf('is_drained');

export function isDrained({ maps }: Joined): boolean {
  return mapNamed(maps, 'host_state').mmap()[drainedAt()] !== 0;
}

/** Each balancer learns of it from the answer to its next heartbeat. */
export function setDrained({ maps }: Joined, drained: boolean): void {
  mapNamed(maps, 'host_state').mmap()[drainedAt()] = Number(drained);
}

export function balancersOf({ maps }: Joined, { id }: JoinedService): HeardBalancer[] {
  const [map, btf] = [mapNamed(maps, 'balancers'), typesOf('join')];
  const [keyLayout, layout] = [btf.struct('balancer_key'), btf.struct('balancer')];
  return map.keys().flatMap((key) => {
    const value = key.readUInt32LE(keyLayout.offsetOf('service')) === id && map.lookup(key);
    if (!value) return [];
    const heardMs = Number(value.readBigUInt64LE(layout.offsetOf('heard_ns'))) / 1e6;
    return {
      address: addressText(key.subarray(0, 16)),
      silent_ms: Math.max(0, Math.round(monotonicMs() - heardMs)),
      knows_of_drain: value[layout.offsetOf('knows_of_drain')] !== 0,
    };
  });
}

/** Asks the program as a balancer would, so that the two count alike. The kernel's test run carries the question. */
export async function connectionsOf(joined: Joined, service: JoinedService): Promise<ListedFlow[]> {
  const [listener] = service.listen;
  const own = {
    address: joined.plan.addresses[4] ?? joined.plan.addresses[6] ?? '',
    port: service.tunnelPort,
  };
  const ethernet = Buffer.alloc(ETHERNET_HEADER);
  ethernet.writeUInt16BE(ETHERTYPE[familyOf(own.address)], ETHERNET_HEADER - 2);
  const ask = (question: Question): Report => {
    const { frame } = joined.program.testRun(
      Buffer.concat([ethernet, udpPacket(own, own, question.datagram)]),
    );
    const report = question.read(frame.subarray(-question.datagram.length));
    if (typeof report !== 'object') throw new Error(`The program did not list its flows: ${report}.`);
    return report;
  };
  const subject = {
    keys: [keyOf(joined, service)],
    listener,
    server: { address: own.address },
    sender: own.address,
  };
  const flows: ListedFlow[] = [];
  for await (const flow of listFlows(subject, ask)) flows.push(flow);
  return flows;
}

function keyOf({ maps }: Joined, { listen: [{ address, port }] }: JoinedService): Buffer {
  const btf = typesOf('join');
  const at = btf.struct('listener').offsetOf('keys');
  const listener = mapNamed(maps, 'listeners').lookup(
    btf.struct('endpoint').encode({ address: addressBytes(address), port }),
  );
  if (!listener) throw new Error('The program lacks a listener of its own record.');
  return listener.subarray(at, at + 16);
}
