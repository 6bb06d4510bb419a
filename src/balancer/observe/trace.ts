// Samples a balancer's decisions. The kernel traces only while its budget and deadline are topped up,
// so a `trace` that is killed leaves nothing running.

import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../../errors.js';
import { requirePrivilege } from '../../loader/requirements.js';
import type { Balancer } from '../balancer.js';
import { changeBalancer, latestGeneration } from '../commands/change.js';
import { balancerOn } from '../find.js';
import { traceFilter, type TraceSelection } from './trace-filter.js';
import { TraceDecoder, type Decision } from './trace-records.js';

const POLL_MS = 50;
const LEASE_MS = 2000;

export class Tracer {
  private balancer: Balancer;
  /** As last written. Any other value in the kernel is another tracer's. */
  private deadline?: bigint;

  constructor(
    iface: string,
    private readonly selection: TraceSelection,
  ) {
    requirePrivilege();
    this.balancer = balancerOn(iface);
  }

  /** From here on, the kernel records up to `rate` decisions. Waits out a tracer that was killed. */
  async start(rate: number): Promise<void> {
    this.balancer.requireUpgraded();
    const filter = traceFilter(this.balancer, this.selection);
    const claim = (): boolean => {
      if (process.hrtime.bigint() < this.balancer.runtime.getBig('trace_deadline')) return false;
      this.balancer.runtime.set('trace_budget', 0);
      this.takeRecords();
      filter.copy(this.balancer.runtime.octets('trace'));
      this.topUp(rate);
      return true;
    };
    const giveUpAt = performance.now() + LEASE_MS + POLL_MS;
    for (let late = false; !late; await sleep(POLL_MS)) {
      late = performance.now() > giveUpAt;
      // Undefined after a detach, which `decisions` reports.
      if ((await changeBalancer(this.balancer.manifest.id, claim)) !== false) return;
    }
    throw this.rivalry();
  }

  /** At most `rate` a second, after a first burst of as many. Follows reloads. */
  async *decisions(rate: number, stop: AbortSignal): AsyncGenerator<Decision> {
    let decoder = new TraceDecoder(this.balancer);
    let allowance = rate;
    for (let then = performance.now(); !stop.aborted;) {
      await sleep(POLL_MS);
      if (!this.balancer.isCurrent()) {
        await this.follow();
        decoder = new TraceDecoder(this.balancer);
      }
      if (!this.isInCharge) throw this.rivalry();

      const records = this.takeRecords();
      const now = performance.now();
      allowance = Math.min(rate, allowance - records.length + (rate * (now - then)) / 1000);
      then = now;
      this.topUp(allowance);
      for (const record of records) yield decoder.decode(record);
    }
  }

  close(): void {
    if (this.isInCharge) {
      this.balancer.runtime.set('trace_budget', 0);
      this.balancer.runtime.set('trace_deadline', 0);
    }
    this.balancer.close();
  }

  private get isInCharge(): boolean {
    return this.balancer.runtime.getBig('trace_deadline') === this.deadline;
  }

  private topUp(allowance: number): void {
    this.deadline = process.hrtime.bigint() + BigInt(LEASE_MS * 1e6);
    this.balancer.runtime.set('trace_deadline', this.deadline);
    this.balancer.runtime.set('trace_budget', Math.max(0, Math.floor(allowance)));
  }

  private takeRecords(): Buffer[] {
    // Records with a name have a queue of their own. They begin their connections, so they come first.
    return ['traced_names', 'trace_records'].flatMap((name) => {
      const queue = this.balancer.map(name);
      const records: Buffer[] = [];
      for (let record; records.length < queue.maxEntries && (record = queue.pop());) records.push(record);
      return records;
    });
  }

  private async follow(): Promise<void> {
    const next = await latestGeneration(this.balancer.manifest.id);
    if (!next) throw new OperatorError(`the balancer on ${this.balancer.name} was detached`);
    this.balancer.close();
    this.balancer = next;
    try {
      if (this.isInCharge) traceFilter(next, this.selection).copy(next.runtime.octets('trace'));
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      throw new OperatorError(`after a reload, ${error.message}`, error.remedy);
    }
  }

  private rivalry(): OperatorError {
    return new OperatorError(
      `another trace is running on ${this.balancer.name}`,
      'Stop it first: a balancer has one trace at a time.',
    );
  }
}
