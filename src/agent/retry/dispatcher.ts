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

/** One receive queue, as the dispatcher sees it. */
export interface Inlet {
  readonly socket: XdpSocket;
  readonly linkSlot: number;
  /** The slot of the service whose Initial came last. */
  lastService: number;
}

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
  serveBatch(inlet: Inlet): number {
    const received = inlet.socket.receive(this.starts, this.ends);
    let count = 0;
    for (let i = 0; i < received; i++) {
      if (this.readHandoff(inlet, this.starts[i], this.ends[i], this.jobs[count])) {
        this.serviceSlots[count++] = inlet.lastService;
      } else {
        // A reload added the service a moment ago, or removed it.
        this.directory.tally.add(inlet.lastService, 'drop_reloading');
        inlet.socket.recycle(this.starts[i]);
      }
    }
    if (count > 0) this.responder.decide(this.jobs, count, Date.now() / 1000);
    for (let i = 0; i < count; i++)
      this.directory.tally.add(this.serviceSlots[i], this.carryOut(inlet, this.jobs[i]));
    return received;
  }

  /** The kernel counts these for each socket, whatever the service. In a flood the last is the likeliest. */
  countOverflows({ socket, lastService }: Inlet): void {
    this.directory.tally.add(lastService, 'drop_queue_full', socket.takeOverflows());
  }

  private readHandoff(inlet: Inlet, start: number, end: number, job: Job): boolean {
    const { handoff, directory } = this;
    const { memory } = inlet.socket;
    inlet.lastService = memory.readUInt16LE(start + handoff.service);
    const rules = directory.rules.get(inlet.lastService);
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

  private carryOut({ socket, linkSlot }: Inlet, { frame, outcome }: Job): Outcome {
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
