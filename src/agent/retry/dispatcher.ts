// Takes a batch of Initials from a socket, has them decided, and carries the decisions out.

import type { Balancer } from '../../balancer/balancer.js';
import { layouts } from '../../balancer/objects.js';
import type { Server } from '../../config/model.js';
import type { XdpSocket } from '../../kernel/xsk.js';
import type { Injector } from '../injector.js';
import type { Outcome } from './outcomes.js';
import { Job, Responder } from './responder.js';
import { Rules } from './rules.js';
import { Tally } from './tally.js';

const BATCH = 64;

/** What one generation's slots stand for. */
interface Directory {
  readonly rules: Map<number, Rules>;
  readonly servers: Map<number, Server>;
  readonly tally: Tally;
}

export class Dispatcher {
  private directory: Directory;
  private readonly handoff = handoffLayout();
  private readonly responder = new Responder();
  private readonly jobs = Array.from({ length: BATCH }, () => new Job());
  private readonly serviceSlots = new Int32Array(BATCH);
  private readonly starts = new Int32Array(BATCH);
  private readonly ends = new Int32Array(BATCH);

  constructor(
    balancer: Balancer,
    private readonly injector: Injector,
  ) {
    this.directory = directoryOf(balancer);
  }

  reconfigure(balancer: Balancer): void {
    this.directory = directoryOf(balancer);
  }

  /** Returns how many frames it took. */
  serveBatch(socket: XdpSocket, linkSlot: number): number {
    const { starts, ends, jobs, serviceSlots } = this;
    const { tally } = this.directory;
    const received = socket.receive(starts, ends);
    if (received === 0) return 0;

    let count = 0;
    let service = 0;
    for (let i = 0; i < received; i++) {
      service = socket.memory.readUInt16LE(starts[i] + this.handoff.service);
      if (this.assign(jobs[count], service, socket.memory, starts[i], ends[i])) {
        serviceSlots[count++] = service;
      } else {
        // A reload added the service a moment ago, or removed it.
        tally.add(service, 'drop_reloading');
        socket.recycle(starts[i]);
      }
    }
    this.responder.decide(jobs, count, Date.now() / 1000);
    for (let i = 0; i < count; i++) tally.add(serviceSlots[i], this.carryOut(jobs[i], socket, linkSlot));
    // The kernel counts these whatever the service. In a flood, the one seen last is the likeliest.
    tally.add(service, 'drop_queue_full', socket.takeOverflows());
    return received;
  }

  private assign(job: Job, service: number, memory: Buffer, start: number, end: number): boolean {
    const { handoff, directory } = this;
    const rules = directory.rules.get(service);
    if (rules === undefined) return false;

    const { frame } = job;
    job.rules = rules;
    job.server = directory.servers.get(memory.readUInt16LE(start + handoff.server));
    frame.memory = memory;
    frame.start = start + handoff.size;
    frame.ipStart = frame.start + memory.readUInt16LE(start + handoff.ipOffset);
    frame.payloadStart = frame.start + memory.readUInt16LE(start + handoff.payloadOffset);
    frame.end = end;
    return true;
  }

  private carryOut({ frame, outcome }: Job, socket: XdpSocket, linkSlot: number): Outcome {
    if (outcome === 'retry_sent') {
      if (socket.transmit(frame.start, frame.end)) return outcome;
      outcome = 'drop_send_failed';
    } else if (outcome === 'admitted') {
      if (!this.injector.inject(linkSlot, frame.memory.subarray(frame.start, frame.end)))
        outcome = 'drop_admit_failed';
    }
    socket.recycle(frame.start);
    return outcome;
  }
}

function handoffLayout(): Record<'size' | 'service' | 'server' | 'ipOffset' | 'payloadOffset', number> {
  const layout = layouts().struct('handoff');
  return {
    size: layout.size,
    service: layout.offsetOf('service'),
    server: layout.offsetOf('server'),
    ipOffset: layout.offsetOf('ip_offset'),
    payloadOffset: layout.offsetOf('payload_offset'),
  };
}

function directoryOf(balancer: Balancer): Directory {
  const directory: Directory = { rules: new Map(), servers: new Map(), tally: new Tally(balancer) };
  const secret = Buffer.from(balancer.manifest.secret, 'hex');
  for (const { service, slot, servers } of balancer.services) {
    if (!service.retry) continue;
    directory.rules.set(slot, new Rules(service, service.retry, secret));
    for (const placed of servers) directory.servers.set(placed.slot, placed.server);
  }
  return directory;
}
