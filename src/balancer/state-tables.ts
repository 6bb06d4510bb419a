// The two kinds of state table (bpf/balancer/state/table.h): flows, and records.

import { flowSets, WAYS } from '../compile/tables.js';
import { layouts } from './layouts.js';
import { Leases } from './leases.js';

/** The map `flows` holds QUIC's first. Those of TCP begin at this id, and are as many. */
export function firstTcpFlow(tableSize: number): number {
  return flowSets(tableSize) * WAYS;
}

export class Flows extends Leases {
  readonly count: number;
  private readonly size = layouts().struct('flow').size;
  private readonly serverAt = layouts().struct('flow').offsetOf('server');
  private readonly portRecordAt = layouts().struct('flow').offsetOf('port_record');

  constructor(memory: Buffer) {
    super(memory, 'flow');
    this.count = memory.length / this.size;
  }

  protected offsetOf(id: number): number {
    return id * this.size;
  }

  serverId(id: number): number {
    return this.word(id, this.serverAt);
  }

  hasPort(id: number): boolean {
    return this.word(id, this.portRecordAt) !== 0;
  }

  /** Four octets of a `struct flow`. */
  word(id: number, offset: number): number {
    return this.view.getUint32(id * this.size + offset, true);
  }
}

/** Learned CIDs, handshakes, admissions or searches. */
export class Records extends Leases {
  readonly count: number;
  private readonly setSize = layouts().struct('record_set').size;
  private readonly firstAt = layouts().struct('record_set').offsetOf('records');
  private readonly size = layouts().struct('record').size;
  private readonly keyAt = layouts().struct('record').offsetOf('key');
  private readonly serverAt = layouts().struct('record').offsetOf('learned_cid.server');
  private readonly subjectAt = layouts().struct('record').offsetOf('search.subject');

  constructor(memory: Buffer) {
    super(memory, 'record');
    this.count = (memory.length / this.setSize) * WAYS;
  }

  protected offsetOf(id: number): number {
    return Math.floor(id / WAYS) * this.setSize + this.firstAt + (id % WAYS) * this.size;
  }

  /** Of a learned CID. */
  serverId(id: number): number {
    return this.view.getUint32(this.offsetOf(id) + this.serverAt, true);
  }

  /** Of a search. */
  subject(id: number): number {
    return this.view.getUint16(this.offsetOf(id) + this.subjectAt, true);
  }

  /** The low half of the key. */
  shortKey(id: number): number {
    return this.view.getUint32(this.offsetOf(id) + this.keyAt, true);
  }
}
