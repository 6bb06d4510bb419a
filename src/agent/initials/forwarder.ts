// Sends an admitted datagram on to the job's server, with a token that this server can read.

import { LiveStruct } from '../../balancer/live-struct.js';
import { IPV4_MAPPED_PREFIX } from '../../config/values/address.js';
import { swapToken } from '../retry/token-swap.js';
import type { KernelState } from '../threads/kernel-state.js';
import type { Job } from './job.js';
import type { Outcome } from './outcomes.js';
import { directiveFlag, type Taps } from './taps.js';

export class Forwarder {
  private readonly proven = directiveFlag('proven');
  private readonly once = directiveFlag('once');
  private readonly reserve = directiveFlag('reserve');
  private readonly reservation: LiveStruct;

  constructor(
    private readonly taps: Taps,
    kernel: KernelState,
  ) {
    this.reservation = new LiveStruct('reservation', kernel.map('reservations').mmap(), taps.reservation);
  }

  forward(job: Job): Outcome {
    return job.swapsToken ? this.forwardSwapped(job) : this.inject(job, job.isProven ? this.proven : 0);
  }

  /** For 0-RTT, which came here only to stay behind its Initial. It proves nothing, and follows that Initial. */
  forwardEarlyData(job: Job): Outcome {
    job.serverSlot = 0;
    return this.inject(job, 0);
  }

  /** The server's token is bound to the address and port that it will see, so the flow is made first. */
  private forwardSwapped(job: Job): Outcome {
    const { reservation } = this;
    // With no server the kernel drops the Initial, and counts why.
    if (job.serverSlot === 0) return this.inject(job, this.proven | this.once);
    if (!job.server) return 'drop_reloading';

    reservation.set('server', 0);
    this.taps.inject(job, this.proven | this.reserve);
    if (reservation.get('server') !== job.serverSlot) return 'drop_admit_failed';
    const source = reservation.octets('source').subarray(0, 16);
    const isIpv4 = IPV4_MAPPED_PREFIX.compare(source, 0, IPV4_MAPPED_PREFIX.length) === 0;
    if (!swapToken(job, job.server, isIpv4 ? source.subarray(12) : source, reservation.get('source_port')))
      return 'drop_malformed';
    return this.inject(job, this.proven | this.once);
  }

  private inject(job: Job, flags: number): Outcome {
    return this.taps.inject(job, flags) ? 'admitted' : 'drop_admit_failed';
  }
}
