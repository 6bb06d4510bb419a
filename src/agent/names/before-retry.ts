// Keeps the latest Initials that met the Retry service, unread. A client may lose the Initial that answers its Retry,
// and then send only PINGs (see first-flight.ts). Its name is then known only from what it sent before the Retry.

import { MIN_INITIAL_DATAGRAM, MIN_ODCID_LENGTH } from '../../quic/header.js';
import type { Span } from '../../quic/octets.js';

/**
 * A client probes after a second, and a connection takes four: so enough for 1,000 a second.
 * A flood overwrites them, and costs only the copying.
 */
const SLOTS = 4096;
/** Clients do not know the path's MTU yet, so they keep their Initials under this size. */
const SLOT_SIZE = 1500;
/** Each costs a decryption. */
const MAX_FOUND = 4;
/** In a long header, after the first octet and the version. */
const DCID_LENGTH_OFFSET = 5;

export class BeforeRetry {
  private readonly memory = Buffer.alloc(SLOTS * SLOT_SIZE);
  private readonly lengths = new Uint16Array(SLOTS);
  /** The first four octets of each DCID, so that a search need not touch `memory`. */
  private readonly marks = new Int32Array(SLOTS);
  private next = 0;

  keep(datagram: Buffer): void {
    if (datagram.length < MIN_INITIAL_DATAGRAM || datagram.length > SLOT_SIZE) return;
    this.memory.set(datagram, this.next * SLOT_SIZE);
    this.lengths[this.next] = datagram.length;
    this.marks[this.next] = datagram.readInt32LE(DCID_LENGTH_OFFSET + 1);
    this.next = (this.next + 1) % SLOTS;
  }

  /** Returns the first few datagrams with this DCID. They last until the next `keep`. */
  find(dcid: Span): Buffer[] {
    const found: Buffer[] = [];
    if (dcid.length < MIN_ODCID_LENGTH) return found;
    const mark = dcid.buffer.readInt32LE(dcid.start);
    for (let slot = -1; found.length < MAX_FOUND && (slot = this.marks.indexOf(mark, slot + 1)) >= 0;) {
      const datagram = this.memory.subarray(slot * SLOT_SIZE, slot * SLOT_SIZE + this.lengths[slot]);
      if (datagram[DCID_LENGTH_OFFSET] !== dcid.length || !dcid.isAt(datagram, DCID_LENGTH_OFFSET + 1))
        continue;
      found.push(datagram);
    }
    return found;
  }
}
