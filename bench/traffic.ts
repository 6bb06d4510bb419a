// The frames that the kernel benchmarks send. There are millions, so each is a patched copy of a template.
import { frame, initial, longHeader, shortHeader, udpPacket, wireAddress } from '../testbed/frames.js';
import { KIND, unwrap, wrap } from '../testbed/join-frames.js';
import { packOptions, SYN, tcpPacket } from '../testbed/tcp-frames.js';

export interface Shape {
  family: 4 | 6;
  frameLength: number;
  /** The program shortens these frames at their end. */
  isTrimmed?: boolean;
}

export const SERVERS = 4;
export const PORT = 443;
export const VIP = { 4: '203.0.113.10', 6: '2001:db8:10::10' };
const CLIENT = { 4: '198.51.100.0', 6: '2001:db8:c::' };
/** The driver counts up the last octet and the port. */
const NEW_CLIENT = { 4: '203.0.113.0', 6: '2001:db8:d::' };
const CLIENT_HOSTS = 251;
const FIRST_DCID_LENGTH = 8;

/** Servers count from 1. */
export const serverAddress = (family: 4 | 6, n: number): string =>
  family === 4 ? `192.0.2.${20 + n}` : `2001:db8::${20 + n}`;

/** Which /64 of 2001:db8::/32 is the nth. They are all different, and as good as random. */
export function scatteredSubnet(n: number): number {
  const once = Math.imul(n ^ (n >>> 16), 0x7feb352d);
  const twice = Math.imul(once ^ (once >>> 15), 0x846ca68b);
  return (twice ^ (twice >>> 16)) >>> 0;
}

export function offsetsOf(family: 4 | 6): Record<'source' | 'sourceEnd' | 'ports' | 'payload', number> {
  return family === 4
    ? { source: 26, sourceEnd: 30, ports: 34, payload: 42 }
    : { source: 22, sourceEnd: 38, ports: 54, payload: 62 };
}

/** An array of the driver's `struct sample`. The rest of each frame is zeros. */
export class Samples {
  static readonly HEAD = 96;
  static readonly SIZE = 104;

  constructor(
    readonly count: number,
    readonly memory: Buffer = Buffer.alloc(count * Samples.SIZE),
  ) {}

  static filled(count: number, template: Buffer): Samples {
    const samples = new Samples(count);
    samples.memory.fill(Buffer.concat([template.subarray(0, Samples.HEAD)], Samples.SIZE));
    return samples;
  }

  word(index: number, offset: number): number {
    return this.memory.readUInt32LE(index * Samples.SIZE + offset);
  }

  expect(index: number, word: number): void {
    this.memory.writeUInt32LE(word, index * Samples.SIZE + Samples.HEAD);
  }

  /** Copies `length` octets of `from` into a sample. A loop is faster than Buffer.copy for so few. */
  patch(index: number, offset: number, from: Uint8Array, start: number, length: number): void {
    for (let i = 0, to = index * Samples.SIZE + offset; i < length; i++)
      this.memory[to + i] = from[start + i];
  }

  /** In the order given. An index of -1 takes the first of `other`. */
  picked(indexes: Int32Array, other?: Samples): Samples {
    const picked = new Samples(indexes.length);
    indexes.forEach((index, at) => {
      const [from, start] = index < 0 && other ? [other, 0] : [this, index * Samples.SIZE];
      from.memory.copy(picked.memory, at * Samples.SIZE, start, start + Samples.SIZE);
    });
    return picked;
  }
}

function fromNewSources(template: Buffer): Samples {
  const samples = Samples.filled(1, template);
  samples.memory.writeUInt32LE(1, Samples.HEAD + 4);
  return samples;
}

/** One CID for each flow, end to end. */
export interface Cids {
  length: number;
  octets: Buffer;
}

/** Clients `first` and on, each on a 4-tuple of its own. They take turns among `services` ports. */
export class Clients {
  private readonly offsets: ReturnType<typeof offsetsOf>;

  constructor(
    readonly shape: Shape,
    readonly count: number,
    private readonly options: { first?: number; port?: number; services?: number; scattered?: boolean } = {},
  ) {
    this.offsets = offsetsOf(shape.family);
  }

  /** Initials whose DCID names no server, in any format. */
  initials(): Samples {
    return this.addressed(this.datagram(initial({ dcid: Buffer.alloc(FIRST_DCID_LENGTH, 0xff), size: 40 })));
  }

  handshakes(cids: Cids): Samples {
    const payload = longHeader({ dcid: Buffer.alloc(cids.length) });
    return this.withCids(this.addressed(this.datagram(payload)), 6, cids);
  }

  shortHeaders(cids: Cids): Samples {
    const payload = shortHeader(Buffer.alloc(cids.length), Buffer.alloc(0));
    return this.withCids(this.addressed(this.datagram(payload)), 1, cids);
  }

  segments(flags: number, sequence: number): Samples {
    const payload = Buffer.alloc(this.shape.frameLength - this.offsets.ports - 20);
    return this.addressed(
      frame(tcpPacket({ ...this.ends(CLIENT), flags, sequence, acknowledged: 1, payload })),
    );
  }

  /** One Initial, which the driver sends from a new address and port each time. */
  newFlow(): Samples {
    return fromNewSources(
      this.datagram(initial({ dcid: Buffer.alloc(FIRST_DCID_LENGTH, 0xff), size: 40 }), NEW_CLIENT),
    );
  }

  /** The same for a SYN with the usual options. */
  newSyn(): Samples {
    const options = packOptions({ mss: 1460, scale: 7, sackPermitted: true, timestamps: [1, 0] }, 1);
    return fromNewSources(frame(tcpPacket({ ...this.ends(NEW_CLIENT), flags: SYN, sequence: 0, options })));
  }

  /** What the servers answer to the datagrams that they `received`: a long header with their CID, or a short one. */
  replies(received: Samples, cids?: Cids): Samples {
    const { source, sourceEnd, ports } = this.offsets;
    const dcid = Buffer.alloc(0);
    const payload = cids ? longHeader({ dcid, scid: Buffer.alloc(cids.length) }) : shortHeader(dcid, dcid);
    const samples = Samples.filled(this.count, this.datagram(payload));
    for (let index = 0, at = 0; index < this.count; index++, at += Samples.SIZE) {
      samples.patch(index, source, received.memory, at + sourceEnd, sourceEnd - source);
      samples.patch(index, sourceEnd, received.memory, at + source, sourceEnd - source);
      samples.patch(index, ports, received.memory, at + ports + 2, 2);
      samples.patch(index, ports + 2, received.memory, at + ports, 2);
    }
    return cids ? this.withCids(samples, 7, cids) : samples;
  }

  /** What joined servers answer to the datagrams that they `received`. A sample has room for IPv4 alone. */
  wrappedReplies(received: Samples): Samples {
    const samples = new Samples(this.count);
    const payload = shortHeader(
      Buffer.alloc(0),
      Buffer.alloc(this.shape.frameLength - this.offsets.payload - 53),
    );
    for (let index = 0; index < this.count; index++) {
      const { source, destination, header, inner } = unwrap(received.memory.subarray(index * Samples.SIZE));
      const [client, service] = [12, 16].map((at) => inner.subarray(at, at + 4).join('.'));
      const ports = { sourcePort: inner.readUInt16BE(22), destinationPort: inner.readUInt16BE(20) };
      const reply = udpPacket({ source: service, destination: client, ...ports, payload });
      const wrapped = wrap({
        source: destination,
        destination: source,
        header: Buffer.from(header).fill(KIND.reply, 0, 1),
        inner: reply,
      });
      samples.patch(index, 0, wrapped, 0, Samples.HEAD);
    }
    return samples;
  }

  /** The last four octets of a client's address. */
  addressWord(index: number): number {
    const address = wireAddress(CLIENT[this.shape.family]);
    return (address.readUInt32LE(address.length - 4) | (this.hostOf(index) << 24)) >>> 0;
  }

  private hostOf(index: number): number {
    return 1 + (((this.options.first ?? 0) + index) % CLIENT_HOSTS);
  }

  private ends(sources: typeof CLIENT): {
    source: string;
    destination: string;
    sourcePort: number;
    destinationPort: number;
  } {
    const { family } = this.shape;
    return { source: sources[family], sourcePort: 0, destination: VIP[family], destinationPort: PORT };
  }

  /** The checksums are those of the template. No balancer verifies them. */
  private datagram(start: Buffer, sources = CLIENT): Buffer {
    const payload = Buffer.concat([start], this.shape.frameLength - this.offsets.payload);
    return frame(udpPacket({ ...this.ends(sources), payload }));
  }

  private addressed(template: Buffer): Samples {
    const { first = 0, port = PORT, services = 1, scattered } = this.options;
    const samples = Samples.filled(this.count, template);
    for (let index = 0, at = 0; index < this.count; index++, at += Samples.SIZE) {
      samples.memory[at + this.offsets.sourceEnd - 1] = this.hostOf(index);
      if (scattered)
        samples.memory.writeUInt32BE(scatteredSubnet(2 * (first + index)), at + this.offsets.source + 4);
      samples.memory.writeUInt16BE(
        10_000 + Math.floor((first + index) / CLIENT_HOSTS),
        at + this.offsets.ports,
      );
      samples.memory.writeUInt16BE(port + (index % services), at + this.offsets.ports + 2);
    }
    return samples;
  }

  private withCids(samples: Samples, offset: number, { length, octets }: Cids): Samples {
    for (let index = 0; index < this.count; index++)
      samples.patch(index, this.offsets.payload + offset, octets, index * length, length);
    return samples;
  }
}

/** Real packets do not come in the order in which their flows began. */
export function shuffled(count: number): Int32Array {
  const order = Int32Array.from({ length: count }, (_, index) => index);
  for (let i = count - 1; i > 0; i--) {
    const j = Math.floor(Math.random() * (i + 1));
    [order[i], order[j]] = [order[j], order[i]];
  }
  return order;
}

/** The nth busiest flow sends 1/n as much as the busiest. A share of the packets, marked -1, open new flows. */
export function zipf(flows: number, packets: number, newShare: number): Int32Array {
  const byRank = shuffled(flows);
  return Int32Array.from({ length: packets }, () =>
    Math.random() < newShare ? -1 : byRank[Math.floor((flows + 1) ** Math.random()) - 1],
  );
}
