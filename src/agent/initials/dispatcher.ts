// The way of an Initial through a packet thread:
//
//   receive -> respond -> a Retry, or a drop
//                  | the token is good
//                admit -> NameRouter, if the service has routes -> Forwarder -> the tap

import { enumerator } from '../../balancer/layouts.js';
import type { RouteDirectory } from '../names/directory.js';
import { Arrivals, NameRouter, type Outlet } from '../names/router.js';
import { respond } from '../retry/responder.js';
import type { Directory } from './directory.js';
import type { Forwarder } from './forwarder.js';
import { handoffLayout } from './handoff.js';
import { Job } from './job.js';
import type { Outcome } from './outcomes.js';
import type { Queue } from './queue.js';
import type { Tally } from './tally.js';

const BATCH = 64;

// These outlast a reload, as a thread has one dispatcher at a time.
const arrivals = new Arrivals();
const jobs = Array.from({ length: BATCH }, () => new Job());
const verdicts = new Array<Outcome>(BATCH);
const revived = new Job();
const starts = new Int32Array(BATCH);
const ends = new Int32Array(BATCH);

/** Serves one generation of the balancer. */
export class Dispatcher implements Outlet {
  private readonly handoff = handoffLayout();
  private readonly lanes = ['TOKEN', 'REPEATED', 'FIRST'].map((name) => enumerator('lane', `LANE_${name}`));
  private readonly header = enumerator('handoff_kind', 'HANDOFF_HEADER');
  private readonly earlyData = enumerator('handoff_kind', 'HANDOFF_EARLY_DATA');
  private readonly needsName = enumerator('handoff_flag', 'HANDOFF_NEEDS_NAME');
  private readonly unchecked = enumerator('handoff_flag', 'HANDOFF_UNCHECKED');
  private readonly names: NameRouter;

  constructor(
    private readonly directory: Directory,
    private readonly forwarder: Forwarder,
    private readonly tally: Tally,
    routes: RouteDirectory,
  ) {
    this.names = new NameRouter(routes, arrivals, this);
  }

  /** Takes a batch from each lane of Initials, so that a flood in one cannot starve another. Returns the count. */
  serve(queue: Queue): number {
    arrivals.expire();
    let served = 0;
    for (const lane of this.lanes) served += this.serveBatch(queue, lane);
    if (served === 0) return 0;
    // The kernel counts these whatever the service. In a flood, the one seen last is the likeliest.
    this.tally.add(jobs[0].serviceSlot, 'drop_queue_full', queue.socket.takeOverflows());
    this.tally.publish();
    return served;
  }

  revive(memory: Buffer, length: number, linkSlot: number): Job | undefined {
    const job = revived;
    if (!this.readHandoff(job, memory, linkSlot, 0, length)) return void this.count(job, 'drop_reloading');
    // Its token was good a moment ago.
    return screen(job, Date.now() / 1000) === 'admitted' ? job : void this.count(job, 'drop_expired_token');
  }

  send(job: Job, serverSlot: number, directives: number): void {
    job.serverSlot = serverSlot;
    job.server = this.directory.serverOf(serverSlot);
    job.directives = directives;
    this.count(job, this.forwarder.forward(job));
  }

  /** `admitted` is a count of the Retry service, so it leaves out what that never saw. */
  private count(job: Job, outcome: Outcome | undefined): void {
    if (outcome && !(job.isUnchecked && outcome === 'admitted')) this.tally.add(job.serviceSlot, outcome);
  }

  private serveBatch(queue: Queue, lane: number): number {
    const received = queue.socket.receive(lane, starts, ends);
    const now = Date.now() / 1000;
    let count = 0;
    for (let i = 0; i < received; i++) {
      const job = jobs[count];
      if (this.readHandoff(job, queue.socket.memory, queue.plan.linkSlot, starts[i], ends[i])) {
        if (job.needsName && !job.isUnchecked) this.names.remember(job);
        verdicts[count++] = screen(job, now);
      } else {
        // A reload added the service a moment ago, or removed it.
        this.tally.add(job.serviceSlot, 'drop_reloading');
        queue.socket.recycle(starts[i]);
      }
    }
    // Forwarding runs much of the kernel. In a loop of its own, it leaves the caches warm for the cryptography.
    for (let i = 0; i < count; i++) this.count(jobs[i], this.carryOut(jobs[i], verdicts[i], queue));
    return received;
  }

  private readHandoff(job: Job, memory: Buffer, linkSlot: number, start: number, end: number): boolean {
    const { handoff, directory } = this;
    job.serviceSlot = memory.readUInt16LE(start + handoff.service);
    const rules = directory.rulesOf(job.serviceSlot);
    const flags = memory[start + handoff.flags];
    job.isUnchecked = (flags & this.unchecked) !== 0;
    if (rules) job.rules = rules;
    else if (!job.isUnchecked) return false;

    const { frame } = job;
    const kind = memory[start + handoff.kind];
    job.isEarlyData = kind === this.earlyData;
    frame.isCut = kind === this.header;
    job.needsName = (flags & this.needsName) !== 0;
    job.hash = memory.readUInt32LE(start + handoff.hash);
    job.directives = 0;
    job.linkSlot = linkSlot;
    job.serverSlot = memory.readUInt16LE(start + handoff.server);
    // Until the name is read no server is known, so a Retry's SCID names none.
    job.server = job.needsName ? undefined : directory.serverOf(job.serverSlot);
    frame.memory = memory;
    frame.start = start + handoff.size;
    frame.ipStart = frame.start + memory.readUInt16LE(start + handoff.ipOffset);
    frame.payloadStart = frame.start + memory.readUInt16LE(start + handoff.payloadOffset);
    frame.end = end;
    return true;
  }

  private carryOut(job: Job, verdict: Outcome, queue: Queue): Outcome | undefined {
    const { frame } = job;
    if (verdict === 'retry_sent')
      return queue.reply(frame.start, frame.end) ? 'retry_sent' : 'drop_send_failed';
    const outcome = verdict === 'admitted' ? this.admit(job) : verdict;
    if (outcome === 'reply') return queue.reply(frame.start, frame.end) ? undefined : 'drop_send_failed';
    queue.socket.recycle(frame.start);
    return outcome;
  }

  /** The client may connect. The job and its frame are used again as soon as this returns. */
  private admit(job: Job): Outcome | 'reply' | undefined {
    if (job.needsName) return this.names.route(job, job.frame.start - this.handoff.size);
    return job.isEarlyData ? this.forwarder.forwardEarlyData(job) : this.forwarder.forward(job);
  }
}

/** What came only for its name needs no token. */
function screen(job: Job, now: number): Outcome {
  job.swapsToken = false;
  return job.isUnchecked ? 'admitted' : respond(job, now);
}
