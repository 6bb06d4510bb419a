// What routing by name costs: new connections a second on one core, and the delay that it adds to a handshake.

import assert from 'node:assert/strict';
import { pause, PollSet } from '../src/kernel/poll.js';
import { BatchSocket } from '../testbed/batch-socket.js';
import { helloFor, initialsOf, newConnection, POST_QUANTUM_SHARE } from '../testbed/client-hello.js';
import type { Lab } from '../testbed/lab.js';
import type { Process } from '../testbed/netns.js';
import { buildFrame } from '../testbed/retry-frames.js';
import { pin, twoCpus } from './affinity.js';
import { median, printTable, quantile, withSpread } from './report.js';
import { cpuSpent, giveCore, senderAndBalancer, SERVER, SERVICE, type Pinned } from './retry-rig.js';

const NAME = 'www.example.com';
const HELLOS = { 'one Initial': helloFor(NAME), 'two Initials': helloFor(NAME, POST_QUANTUM_SHARE) };
const CONNECTIONS = 20_000;
const [BURST, IN_FLIGHT] = [64, 192];
const DELAY_SAMPLES = 400;
const PATIENCE_MS = 2000;
const [SOURCE_PORT, UDP_CHECKSUM] = [34, 40];
/** The service on the next port has no routes, and is the control. */
const PLAIN_PORT = SERVICE.port + 1;

function startRouting(lab: Lab): Promise<Process> {
  const service = (port: number, routed: boolean): object => ({
    listen: `${SERVICE.address}:${port}`,
    forward: 'l2',
    health: false,
    servers: [{ address: SERVER.address, ...(routed && { group: 'web' }) }],
    // With no other server, a datagram comes back only if its name was read.
    ...(routed && { routes: [{ server_name: '*.example.com', group: 'web' }] }),
  });
  lab.configure({ services: [service(SERVICE.port, true), service(PLAIN_PORT, false)] });
  return lab.attach(['--mode', 'native']);
}

class NamesBench {
  private readonly socket: BatchSocket;
  private round = 0;

  constructor(private readonly pinned: Pinned) {
    this.socket = BatchSocket.frames(pinned.near);
  }

  /** The frames of each connection. Every one has its own DCID, and so its own keys. */
  prepare(hello: Buffer, count: number, port: number): Buffer[][] {
    const { near, far } = this.pinned;
    return Array.from({ length: count }, (_, index) =>
      initialsOf(hello, newConnection()).map((payload) => {
        const from = { mac: near.mac, address: `203.0.113.${1 + (index % 250)}`, port: 1 };
        const frame = buildFrame({ from, to: { ...SERVICE, port, mac: far.mac }, payload });
        return frame.fill(0, UDP_CHECKSUM, UDP_CHECKSUM + 2);
      }),
    );
  }

  /** Returns the balancer's processor time and the elapsed time for each connection, in ns, and the datagrams lost. */
  flood(connections: readonly Buffer[][]): { cpuNs: number; wallNs: number; lost: number } {
    const frames = this.fromNewPorts(connections).flat();
    const spent = (): number => Object.values(cpuSpent(this.pinned)).reduce((sum, ns) => sum + ns);
    const [before, start] = [spent(), performance.now()];
    let [sent, received, heardAt] = [0, 0, start];
    while (received < frames.length && performance.now() - heardAt < PATIENCE_MS) {
      const canSend = sent < frames.length && sent - received + BURST <= IN_FLIGHT;
      if (canSend) sent += this.send(frames.slice(sent, sent + BURST));
      const count = this.socket.receive();
      received += count;
      if (count > 0) heardAt = performance.now();
      else if (!canSend) pause(0.1);
    }
    const wallNs = (1e6 * (heardAt - start)) / connections.length;
    return { cpuNs: (spent() - before) / connections.length, wallNs, lost: frames.length - received };
  }

  /** From the client's first datagram until the server has its last, in µs, on a balancer that is idle. */
  delay(frames: readonly Buffer[]): number {
    const readable = new PollSet([this.socket.fd]);
    pause(2);
    const start = performance.now();
    for (let awaited = this.send(frames); awaited > 0; awaited -= this.socket.receive()) {
      assert.ok(performance.now() - start < PATIENCE_MS, 'a datagram was lost');
      readable.wait(PATIENCE_MS);
    }
    return 1000 * (performance.now() - start);
  }

  /** The same Initials from other ports are other connections. */
  fromNewPorts(connections: readonly Buffer[][]): readonly Buffer[][] {
    const first = 1024 + 100 * this.round++;
    connections.forEach((frames, index) => {
      for (const frame of frames) frame.writeUInt16BE(first + Math.floor(index / 250), SOURCE_PORT);
    });
    return connections;
  }

  private send(frames: readonly Buffer[]): number {
    const { outbox } = this.socket;
    frames.forEach((frame, index) => outbox.setLength(index, frame.copy(outbox.data[index])));
    this.socket.send(frames.length);
    return frames.length;
  }
}

export async function benchNames(rounds: number): Promise<void> {
  const lab = senderAndBalancer();
  const rows: string[][] = [];
  try {
    const bench = new NamesBench(await giveCore(lab, await startRouting(lab)));
    pin(process.pid, twoCpus()[0]);
    for (const [title, hello] of Object.entries(HELLOS)) {
      const connections = bench.prepare(hello, CONNECTIONS, SERVICE.port);
      // The first round warms the JIT up.
      const [, ...floods] = Array.from({ length: 1 + rounds }, () => bench.flood(connections));
      const [routed, plain] = [SERVICE.port, PLAIN_PORT].map((port) =>
        bench.fromNewPorts(bench.prepare(hello, DELAY_SAMPLES, port)),
      );
      const pairs = routed.map((frames, index) => [bench.delay(frames), bench.delay(plain[index])]);
      const control = median(pairs.map(([, without]) => without));
      const added = pairs.map(([withRoutes]) => withRoutes - control);
      rows.push([
        title,
        withSpread(
          floods.map(({ cpuNs }) => 1e9 / cpuNs),
          0,
        ),
        withSpread(
          floods.map(({ wallNs }) => 1e9 / wallNs),
          0,
        ),
        String(floods.reduce((sum, { lost }) => sum + lost, 0)),
        withSpread(added, 0),
        quantile(added, 0.99).toFixed(0),
      ]);
    }
  } finally {
    pin(process.pid, twoCpus().join('-'));
    await lab.net.close();
  }
  printTable(
    'Routing by name, over l2',
    [
      'ClientHello',
      'Connections a second of CPU',
      'A second by the clock',
      'Lost',
      'Added delay, µs',
      'Its 99th percentile',
    ],
    rows,
  );
}
