// The main thread's handle on the packet threads.

import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { enumerator } from '../../balancer/layouts.js';
import type { Refusal } from '../initials/queue.js';
import { log } from '../log.js';
import { pulseOfMainThread } from './heartbeat.js';
import type { Assignment, Briefing, Order, Report, ThreadData } from './messages.js';

const PULSE_MS = 100;

class Thread {
  private readonly worker: Worker;
  private readonly waiting: ((refusals: readonly Refusal[]) => void)[] = [];

  /** An exception in the thread ends the process, as one in the main thread would. */
  constructor(workerData: ThreadData, onTapFailure: () => void) {
    this.worker = new Worker(new URL('./packet-thread.js', import.meta.url), { workerData, execArgv: [] });
    this.worker.on('message', (report: Report) => {
      if (report.kind === 'done') this.waiting.shift()?.(report.refusals);
      else if (report.kind === 'info') log.info(report.message);
      else onTapFailure();
    });
  }

  order(order: Briefing | Assignment): Promise<readonly Refusal[]> {
    this.worker.postMessage(order);
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  async stop(): Promise<void> {
    this.worker.postMessage({ kind: 'stop' } satisfies Order);
    await once(this.worker, 'exit');
  }
}

export class ThreadPool {
  private readonly threads: Thread[] = [];
  private readonly maxThreads = enumerator('limit', 'AGENT_THREADS');
  private readonly pulses = new BigInt64Array(new SharedArrayBuffer(8 * (this.maxThreads + 1)));
  private readonly pulsing = setInterval(() => pulseOfMainThread(this.pulses), PULSE_MS).unref();
  private briefing?: Briefing;

  constructor(
    private readonly agentId: bigint,
    private readonly onTapFailure: () => void,
  ) {
    pulseOfMainThread(this.pulses);
  }

  get size(): number {
    return this.threads.length;
  }

  /** Returns once every thread works by it. */
  async brief(briefing: Briefing): Promise<void> {
    this.briefing = briefing;
    await Promise.all(this.threads.map((thread) => thread.order(briefing)));
  }

  /** A thread for each queue, as far as there are cores, and always one for the heartbeat. Call `brief` first. */
  async growFor(queues: number): Promise<void> {
    const { threads, agentId, pulses } = this;
    const wanted = Math.min(Math.max(1, queues), availableParallelism(), this.maxThreads);
    const starting = [];
    while (threads.length < wanted) {
      const thread = new Thread({ index: threads.length, agentId, pulses }, this.onTapFailure);
      threads.push(thread);
      starting.push(thread.order(this.briefing as Briefing));
    }
    await Promise.all(starting);
  }

  /** Returns why some of the queues could not be had. */
  async assign(assignmentOf: (thread: number) => Assignment): Promise<Refusal[]> {
    return (await Promise.all(this.threads.map((thread, index) => thread.order(assignmentOf(index))))).flat();
  }

  async stop(): Promise<void> {
    clearInterval(this.pulsing);
    await Promise.all(this.threads.splice(0).map((thread) => thread.stop()));
  }
}
