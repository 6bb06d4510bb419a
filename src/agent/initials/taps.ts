// A packet thread's way back into the balancer's program: the tap of each link, and what a frame can ask of it.

import { enumerator, layouts } from '../../balancer/layouts.js';
import { close } from '../../kernel/libc.js';
import { writeFrame } from '../../kernel/sockets/tap.js';
import type { Job } from './job.js';

const COMPLAINT_MS = 250;

/** The bit of `enum directive_flag`. */
export function directiveFlag(
  name: 'proven' | 'once' | 'reserve' | 'named' | 'unmatched' | 'later' | 'syn' | 'ack',
): number {
  return enumerator('directive_flag', `DIRECTIVE_${name.toUpperCase()}`);
}

export class Taps {
  private fds: ReadonlyMap<number, number> = new Map();
  private complainAt = 0;
  private readonly mark = enumerator('directive_flag', 'DIRECTIVE_MARK');
  private readonly directive = directiveLayout();

  /** `onFailure` asks the main thread to mend a tap that someone has deleted or set down. */
  constructor(
    /** This thread's entry in `reservations`. */
    readonly reservation: number,
    private readonly onFailure: () => void,
  ) {}

  /** Takes over these descriptors, by link slot, and closes the earlier ones. */
  use(fds: ReadonlyMap<number, number>): void {
    for (const fd of this.fds.values()) close(fd);
    this.fds = fds;
  }

  /** The program has run by the time this returns true. A `serverSlot` of 0 leaves the choice to it. */
  inject({ linkSlot, serverSlot, directives, frame: { memory, start, end } }: Job, flags: number): boolean {
    return this.write(linkSlot, memory.subarray(start, end), flags | directives, serverSlot);
  }

  /** The same for any frame, whose destination MAC it overwrites with a `struct directive`. */
  write(linkSlot: number, frame: Buffer, flags: number, serverSlot: number, searchStep = 0): boolean {
    const { directive } = this;
    frame[directive.mark] = this.mark;
    frame[directive.flags] = flags;
    frame.writeUInt16LE(serverSlot, directive.server);
    frame[directive.reservation] = this.reservation;
    frame[directive.search] = searchStep;

    const fd = this.fds.get(linkSlot);
    if (fd !== undefined && writeFrame(fd, frame)) return true;
    if (performance.now() >= this.complainAt) {
      this.complainAt = performance.now() + COMPLAINT_MS;
      this.onFailure();
    }
    return false;
  }
}

function directiveLayout(): Record<'mark' | 'flags' | 'server' | 'reservation' | 'search', number> {
  const layout = layouts().struct('directive');
  return {
    mark: layout.offsetOf('mark'),
    flags: layout.offsetOf('flags'),
    server: layout.offsetOf('server'),
    reservation: layout.offsetOf('reservation'),
    search: layout.offsetOf('search'),
  };
}
