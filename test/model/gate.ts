// The Retry gate while no agent runs, as docs/retry.md describes it.
import type { Retry } from '../../src/config/model.js';
import type { Quic } from './classify.js';
import { Leases, type Clock } from './leases.js';
import { tupleKey, type Udp } from './wire.js';

const ADMISSION_SECONDS = 15;
const COMPARED_OCTETS = 128;
const INITIAL_TYPES = new Map([
  [0x00000001, 0],
  [0xff00001d, 0],
  [0x6b3343cf, 1],
]);

function readToken(rest?: Buffer): Buffer | undefined {
  if (!rest?.length) return undefined;
  const start = 1 << (rest[0] >> 6);
  const length = rest.subarray(1, start).reduce((value, octet) => 256 * value + octet, rest[0] & 0x3f);
  return start + length <= rest.length ? rest.subarray(start, start + length) : undefined;
}

export class Gate {
  private readonly admissions: Leases<{ expiry: number }>;

  constructor(private readonly clock: Clock) {
    this.admissions = new Leases(clock);
  }

  /** The outcome of a packet that goes no further. */
  refusal(retry: Retry | undefined, udp: Udp, quic: Quic): string | undefined {
    if (!retry || !quic.long) return undefined;
    const active = retry.mode === 'active';
    if (!INITIAL_TYPES.has(quic.version)) {
      const { policy, versions } = retry.otherVersions;
      return active && versions.includes(quic.version) === (policy === 'deny')
        ? 'drop_version_denied'
        : undefined;
    }
    if (((udp.payload[0] >> 4) & 3) !== INITIAL_TYPES.get(quic.version)) return undefined;

    const token = readToken(quic.rest);
    if (!token) return active ? 'drop_malformed' : undefined;
    const fields = [quic.scid!, token].map(
      (field) => `${field.length} ${field.toString('hex', 0, COMPARED_OCTETS)}`,
    );
    const handshake = `${tupleKey(udp)} ${fields}`;
    if (this.admissions.get(handshake)) return undefined;

    const failsClosed = retry.withoutAgent === 'drop';
    if (retry.mode === 'auto' && failsClosed) return 'drop_no_agent';
    if (active || (retry.token.format === 'no-shared-state' && token[0] < 0x80)) {
      if (udp.payload.length < 1200) return 'drop_short_initial';
      if (failsClosed) return 'drop_no_agent';
    }
    this.admissions.set(handshake, { expiry: this.clock.now + ADMISSION_SECONDS });
    return undefined;
  }
}
