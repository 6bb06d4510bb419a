// What `join` costs outside the balancer's program: on the server, and in a whole download beside the other modes.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Socket } from 'node:net';
import type { ForwardMode } from '../src/config/model.js';
import type { BpfProgram } from '../src/kernel/bpf/program.js';
import { balancerAddress, endpoint, serverAddress, VIP } from '../testbed/addresses.js';
import { answer, frame, initial, shortHeader, u32, udpPacket, type Datagram } from '../testbed/frames.js';
import { headerOf, KEY, KIND, SERVER_PORT, wrap } from '../testbed/join-frames.js';
import { KernelServer } from '../testbed/kernel-server.js';
import { Lab } from '../testbed/lab.js';
import { dial } from '../testbed/tcp.js';
import { printTable, ratios, withSpread } from './report.js';
import { shuffled } from './traffic.js';

const FLOWS = 65_536;
const TABLE_SIZE = 262_144;
const PAYLOAD = 256 - 42;
const DOWNLOAD = 128 << 20;

/** Each run is timed alone, as a repeat would see its own output. So the clock's own cost is included. */
export function benchJoinedServer(rounds: number): void {
  const address = serverAddress(0);
  const service = {
    listen: endpoint(VIP[4], 443),
    forward: 'join',
    tunnel: { key: KEY },
    servers: [endpoint(address[4], SERVER_PORT)],
  };
  const server = new KernelServer(service, address, TABLE_SIZE);
  const { ingress, egress } = server.programs;

  const cidOf = (flow: number): Buffer => Buffer.concat([u32(flow), u32(flow)]);
  const short = (flow: number): Buffer => shortHeader(cidOf(flow), Buffer.alloc(PAYLOAD - 9));
  const datagram = (flow: number, payload: Buffer): Datagram => ({
    source: `198.51.100.${1 + (flow % 251)}`,
    sourcePort: 10_000 + Math.floor(flow / 251),
    destination: VIP[4],
    destinationPort: 443,
    payload,
  });
  const wrapped = (kind: number, flow: number, payload = short(flow)): Buffer =>
    wrap({
      source: balancerAddress(0)[4],
      destination: address[4],
      header: headerOf(kind),
      inner: udpPacket(datagram(flow, payload)),
    }).fill(0, 0, 6);
  const reply = (flow: number, payload = short(flow), destinationPort = SERVER_PORT): Buffer =>
    frame(
      udpPacket(answer({ ...datagram(flow, payload), destination: address[4], destinationPort }, payload)),
    );

  for (let flow = 0; flow < FLOWS; flow++) {
    ingress.testRun(wrapped(KIND.open, flow, initial({ dcid: Buffer.alloc(8, 0xff), size: PAYLOAD })));
    egress.testRun(reply(flow, initial({ dcid: Buffer.alloc(0), scid: cidOf(flow), size: PAYLOAD })));
    ingress.testRun(wrapped(KIND.deliver, flow));
  }
  const paths: [name: string, BpfProgram, frameOf: (flow: number) => Buffer, growth: number][] = [
    ["A client's packet", ingress, (flow) => wrapped(KIND.deliver, flow), -52],
    ['A reply', egress, (flow) => reply(flow), 52],
    ["Another server's packet, sent back", ingress, (flow) => wrapped(KIND.deliver, FLOWS + flow), 0],
    ["The host's own packet", egress, (flow) => reply(flow, short(flow), 53), 0],
  ];
  const rows = paths.map(([name, program, frameOf, growth]) => {
    const frames = Array.from(shuffled(FLOWS), frameOf);
    const times = Array.from({ length: rounds }, () => {
      let total = 0;
      for (const input of frames) {
        const { frame: output, nanoseconds } = program.testRun(input);
        assert.equal(output.length, input.length + growth, name);
        total += nanoseconds;
      }
      return total / FLOWS;
    });
    return [name, withSpread(times, 0)];
  });
  server.close();
  printTable(
    `On a joined server, over ${FLOWS.toLocaleString('en')} QUIC flows`,
    ['Path', 'ns a packet'],
    rows,
  );
}

const SERVER = `
  import { createServer } from 'node:net';
  const content = Buffer.alloc(${DOWNLOAD});
  createServer((socket) => socket.end(content)).listen(443, () => console.log('listening'));`;

const WAYS: Record<string, { forward: ForwardMode; tunnel?: object } | undefined> = {
  'No balancer': undefined,
  nat: { forward: 'nat' },
  gue: { forward: 'gue' },
  join: { forward: 'join', tunnel: { key: KEY } },
  'join, direct return': { forward: 'join', tunnel: { key: KEY, return: 'direct' } },
};

/** Returns a function that downloads once, and gives the seconds for a gigabyte. */
async function prepareDownload(lab: Lab, way: (typeof WAYS)[string]): Promise<() => Promise<number>> {
  const [{ address }] = lab.servers;
  await lab.servers[0].node(SERVER).line('listening');
  if (way) {
    lab.configure({
      services: [{ listen: endpoint(VIP[4], 443), protocols: ['tcp'], servers: [address[4]], ...way }],
    });
    if (way.forward === 'gue') await lab.decap();
    if (way.forward === 'join') await lab.join();
    await lab.attachOnce();
  }
  return async () => {
    const began = performance.now();
    const fd = dial(lab.client, {
      from: lab.client.address[4],
      address: (way ? VIP : address)[4],
      port: 443,
    });
    const socket = new Socket({ fd });
    await once(socket.resume(), 'close');
    assert.equal(socket.bytesRead, DOWNLOAD);
    return (performance.now() - began) / 1000 / (DOWNLOAD / 1e9);
  };
}

/** All the hosts share one core and it never idles, so elapsed time is CPU time. */
export async function benchDownload(rounds: number): Promise<void> {
  const labs = Object.values(WAYS).map((way) => new Lab({ servers: 1, forward: way?.forward }));
  try {
    const downloads = await Promise.all(
      Object.values(WAYS).map((way, index) => prepareDownload(labs[index], way)),
    );
    const times = downloads.map((): number[] => []);
    for (let round = 0; round < rounds; round++)
      for (const [index, download] of downloads.entries()) times[index].push(await download());
    printTable(
      'A TCP download over veths: the CPU of client, router, balancer and server together',
      ['Through', 'Seconds for a gigabyte', 'Ratio to no balancer'],
      Object.keys(WAYS).map((name, index) => [
        name,
        withSpread(times[index], 2),
        withSpread(ratios(times[index], times[0]), 2),
      ]),
    );
  } finally {
    await Promise.all(labs.map((lab) => lab.net.close()));
  }
}
