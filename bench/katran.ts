// Sets up a ready-built Katran object for the same traffic: one QUIC service, four servers, IPIP.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { BpfMap, MapType, possibleCpus } from '../src/kernel/bpf-map.js';
import { BpfObject } from '../src/kernel/bpf-object.js';
import type { BpfProgram } from '../src/kernel/bpf-program.js';
import { checkBpf, libbpfFunction } from '../src/kernel/libbpf.js';
import { u32 } from '../src/kernel/libc.js';
import { u16, wireAddress } from '../test/support/frames.js';
import { Driver } from './driver.js';
import type { Contender } from './paths.js';
import { clientDatagram, frameOf, PORT, serverAddress, SERVERS, VIP, type Shape } from './traffic.js';

const RING_SIZE = 65537;
const QUIC_SERVICE_FLAG = 4;
const IPV6_SERVER_FLAG = 1;
const UDP = 17;
/** Room for every flow, where the fallback table of 1,000 would make Katran look slower than it is. */
const FLOW_TABLE_SIZE = 65536;

const createMap = libbpfFunction<
  (type: number, name: null, key: number, value: number, size: number, options: null) => number
>('int bpf_map_create(int, const char *, uint32_t, uint32_t, uint32_t, const void *)');

function load(path: string, family: 4 | 6): { program: BpfProgram; maps: Record<string, BpfMap> } {
  const object = BpfObject.open(path);
  object.setMaxEntries('server_id_map', 1 << 16);
  object.setMaxEntries('ch_rings', RING_SIZE);
  object.load();
  const names = [
    'vip_map',
    'reals',
    'server_id_map',
    'ch_rings',
    'lru_mapping',
    'fallback_cache',
    'quic_stats_map',
  ];
  const maps = Object.fromEntries(names.map((name) => [name, object.map(name)]));
  const program = object.program('balancer_ingress');
  object.close();

  const addressAnd = (address: string, ...rest: Buffer[]): Buffer =>
    Buffer.concat([Buffer.concat([wireAddress(address)], 16), ...rest], 20);
  maps.vip_map.update(
    addressAnd(VIP[family], u16(PORT), Buffer.of(UDP)),
    Buffer.concat([u32(QUIC_SERVICE_FLAG), u32(0)]),
  );
  for (let n = 1; n <= SERVERS; n++) {
    maps.reals.update(
      n,
      addressAnd(serverAddress(family, n), Buffer.of(family === 6 ? IPV6_SERVER_FLAG : 0)),
    );
    maps.server_id_map.update(n, u32(n));
  }
  maps.ch_rings.fill(
    Buffer.from(Uint32Array.from({ length: RING_SIZE }, (_, i) => 1 + (i % SERVERS)).buffer),
  );

  const { keySize, valueSize } = maps.fallback_cache;
  for (let cpu = 0; cpu < possibleCpus(); cpu++) {
    const flows = BpfMap.adopt(
      checkBpf(
        createMap(MapType.lruHash, null, keySize, valueSize, FLOW_TABLE_SIZE, null),
        'create a flow table',
      ),
    );
    maps.lru_mapping.update(cpu, u32(flows.fd));
    flows.close();
  }
  return { program, maps };
}

/** With `routable`, CIDs are mvfst's version 2; without, they name no server and go by Katran's flow table. */
export function katran(path: string, shape: Shape, flows: number, routable: boolean): Contender {
  const { program, maps } = load(path, shape.family);
  const serverOf = (flow: number): number => 1 + (flow % SERVERS);
  const cidOf = (flow: number): Buffer =>
    Buffer.concat([Buffer.of(routable ? 0x80 : 0, 0, 0, serverOf(flow)), randomBytes(5)]);
  const driver = new Driver({
    program,
    frames: Array.from({ length: flows }, (_, flow) => frameOf(clientDatagram(shape, flow, cidOf(flow)))),
    verdict: 'tx',
    destination: routable ? (flow) => wireAddress(serverAddress(shape.family, serverOf(flow))) : undefined,
  });
  // Its counters of packets routed by CID, and by flow table or hash.
  const offset = routable ? 32 : 0;
  return {
    driver,
    samples: flows,
    counted: () =>
      maps.quic_stats_map
        .lookupPerCpu(0)
        .reduce((sum, each) => sum + Number(each.readBigUInt64LE(offset)), 0),
    close(): void {
      assert.equal(maps.fallback_cache.keys().length, 0, 'Katran used its small fallback table');
      [driver, program, ...Object.values(maps)].forEach((each) => each.close());
    },
  };
}
