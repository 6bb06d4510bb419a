// Flows that send without pause through the echo servers, and check every echo.
import assert from 'node:assert/strict';
import { VIP } from '../../testbed/addresses.js';
import { shortHeader, u32 } from '../../testbed/frames.js';
import type { Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { listen, readEcho } from './echoes.js';

const PERIOD_MS = 2;

// Bounds a run in count as well as in time, and keeps a slow reader's buffers from overflowing.
const MAX_PACKETS = 2_000_000;
const WINDOW = 8;

export interface Stream {
  /** For the next packet. */
  cid: () => Buffer;
  /** Default: whichever answers first. */
  server?: number;
}

export class SteadyTraffic {
  sent = 0;
  private echoed = 0;
  private readonly faults: string[] = [];
  private readonly senders: (() => void)[] = [];
  private readonly timer = setInterval(() => this.senders.forEach((send) => send()), PERIOD_MS).unref();

  constructor(private readonly lab: Lab) {
    lab.client.onRemove(() => clearInterval(this.timer));
  }

  /** One socket, whose streams take turns. Each must keep its server, and the port that the server sees. */
  add(family: 4 | 6, streams: Stream[]): void {
    const seen = streams.map(({ server }) => ({ server, port: undefined }));
    let [sent, echoed] = [0, 0];
    const socket = listen(this.lab.client, family === 4 ? '0.0.0.0' : '::', 0, (data) => {
      const echo = readEcho(data);
      const first = seen[data.readUInt32BE(data.length - 7) % streams.length];
      first.server ??= echo.server;
      first.port ??= echo.port;
      if (first.server !== echo.server || first.port !== echo.port)
        this.faults.push(`${JSON.stringify(first)} became ${JSON.stringify(echo)}`);
      echoed++;
      this.echoed++;
    });
    this.senders.push(() => {
      if (sent - echoed >= WINDOW || this.sent >= MAX_PACKETS) return;
      const rest = Buffer.concat([Buffer.alloc(30), u32(sent)]);
      socket.send(shortHeader(streams[sent++ % streams.length].cid(), rest), 443, VIP[family]);
      this.sent++;
    });
  }

  /** Waits for about as many more echoes as fill every window. */
  async flows(): Promise<void> {
    const wanted = this.echoed + WINDOW * this.senders.length;
    await until('traffic', () => this.echoed >= wanted);
  }

  /** Stops, and fails if any packet was lost, misrouted or sent from another port. */
  async finish(): Promise<void> {
    await this.flows();
    clearInterval(this.timer);
    await until(
      () => `${this.sent - this.echoed} of ${this.sent} packets`,
      () => this.echoed === this.sent,
      10_000,
    );
    assert.deepEqual(this.faults.slice(0, 5), []);
  }
}
