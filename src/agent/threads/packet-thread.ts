// The program of a packet thread. It serves Initials, searches and new TCP connections, sends the heartbeat and switches `auto` mode, and does nothing
// whose time grows with the configuration or the host. All such work belongs to the main thread.

import { setImmediate as nextTurn } from 'node:timers/promises';
import { parentPort, workerData, type MessagePort } from 'node:worker_threads';
import { Dispatcher } from '../initials/dispatcher.js';
import { Directory } from '../initials/directory.js';
import { Forwarder } from '../initials/forwarder.js';
import { Pump } from '../initials/pump.js';
import { Tally } from '../initials/tally.js';
import { Taps } from '../initials/taps.js';
import { RouteDirectory } from '../names/directory.js';
import { AutoMode, type AutoService } from '../retry/auto.js';
import { KernelDataPlane } from '../search/data-plane.js';
import { SearchLane } from '../search/lane.js';
import { SplicePlane } from '../tcp/data-plane.js';
import { SegmentLane } from '../tcp/lane.js';
import { Splicer } from '../tcp/splicer.js';
import { beat } from './heartbeat.js';
import { KernelState } from './kernel-state.js';
import type { Assignment, Briefing, Order, Report, ThreadData } from './messages.js';

/** How long the thread serves its queues before it looks at its orders and timers. */
const TURN_MS = 20;
const HEARTBEAT_MS = 100;
const AUTO_MS = 250;

class PacketThread {
  private state?: KernelState;
  private dispatcher?: Dispatcher;
  private searches?: SearchLane;
  private splicer?: Splicer;
  private segments?: SegmentLane;
  private autoServices: readonly AutoService[] = [];
  private serving = false;
  private readonly auto = new AutoMode((message) => this.report({ kind: 'info', message }));
  private readonly taps: Taps;
  private readonly pump = new Pump(
    (queue) =>
      (this.dispatcher?.serve(queue) ?? 0) +
      (this.searches?.serve(queue) ?? 0) +
      (this.segments?.serve(queue) ?? 0),
    () => {
      const now = performance.now();
      return Math.min(
        this.searches?.searcher.advance(now) ?? Infinity,
        this.splicer?.advance(now) ?? Infinity,
      );
    },
  );
  private readonly timers = [
    setInterval(() => this.state && beat(this.state.runtime, this.data), HEARTBEAT_MS),
    setInterval(() => this.state && this.auto.update(this.state, this.autoServices), AUTO_MS),
  ];

  constructor(
    private readonly port: MessagePort,
    private readonly data: ThreadData,
  ) {
    this.taps = new Taps(data.index, () => this.report({ kind: 'tap-failed' }));
  }

  obey(order: Order): void {
    if (order.kind === 'briefing') this.takeBriefing(order);
    else if (order.kind === 'assignment') this.takeAssignment(order);
    else this.stop();
  }

  private takeBriefing({ mapIds, directory, routes, pools, autoServices }: Briefing): void {
    this.state?.close();
    const state = (this.state = new KernelState(mapIds));
    const [tally, routeDirectory] = [new Tally(state), new RouteDirectory(routes, state, this.data.index)];
    this.dispatcher = new Dispatcher(
      new Directory(directory),
      new Forwarder(this.taps, state),
      tally,
      routeDirectory,
    );
    const splicePlane = new SplicePlane(routeDirectory, this.taps, state);
    this.splicer ??= new Splicer(splicePlane);
    this.splicer.plane = splicePlane;
    this.segments = new SegmentLane(this.splicer, tally);
    const plane = new KernelDataPlane(pools, state, this.taps);
    this.searches ??= new SearchLane(plane, this.taps);
    this.searches.searcher.plane = plane;
    this.autoServices = this.data.index === 0 ? autoServices : [];
    beat(state.runtime, this.data);
    this.report({ kind: 'done', refusals: [] });
  }

  private takeAssignment({ queues, taps }: Assignment): void {
    this.taps.use(taps);
    this.report({ kind: 'done', refusals: this.pump.assign(queues, this.state as KernelState) });
    if (!this.serving) void this.serve();
  }

  private async serve(): Promise<void> {
    for (this.serving = true; this.pump.hasQueues; await nextTurn())
      this.pump.run(TURN_MS, this.state as KernelState);
    this.serving = false;
  }

  private stop(): void {
    this.timers.forEach(clearInterval);
    this.taps.use(new Map());
    if (this.state) this.pump.assign([], this.state);
    this.state?.close();
    this.port.close();
  }

  private report(report: Report): void {
    this.port.postMessage(report);
  }
}

if (parentPort) {
  const thread = new PacketThread(parentPort, workerData);
  parentPort.on('message', (order: Order) => thread.obey(order));
}
