// The two questions that user space asks a joined server, and its reports (bpf/join/report.h). The data planes send
// all the other messages of the tunnel.

import { randomBytes, timingSafeEqual } from 'node:crypto';
import type { Endpoint, Protocol } from '../config/model.js';
import { addressBytes, addressText, familyOf } from '../config/values/address.js';
import type { StructLayout } from '../kernel/bpf/btf.js';
import { lazy } from '../kernel/ffi.js';
import { sipHash } from '../kernel/openssl.js';
import { typesOf } from '../loader/objects.js';

/** One server of one service. */
export interface Subject {
  readonly keys: readonly Buffer[];
  /** Any of the service's. */
  readonly listener: Endpoint;
  readonly server: { readonly address: string; readonly port?: number };
  /** Our address towards the server. */
  readonly sender: string;
}

export interface ListedFlow {
  readonly client: Endpoint;
  readonly destination: Endpoint;
  readonly protocol: Protocol;
  readonly idleMs: number;
}

/** The end of a QUIC connection cannot be seen, so a silence of `idleMs` stands for it. A TCP socket needs no such guess. */
export function isOpenAfter(flow: ListedFlow, idleMs: number): boolean {
  return flow.protocol === 'tcp' || flow.idleMs < idleMs;
}

/** A refusal cannot be signed, so it serves only to explain a silence. */
export type Refusal = 'wrong_key' | 'unknown_service';

export interface Report {
  readonly isDrained: boolean;
  /** Only with a list: what keeps the clients of the subject's listener from the program. */
  readonly obstacle?: 'lacks_address' | 'udp_closed';
  readonly flows: readonly ListedFlow[];
  /** Where the list goes on. 0 at its end. */
  readonly next: number;
}

const UDP = 17;
const UDP_HEADER = 8;
const TAG_LENGTH = 8;

const layouts = lazy(() => {
  const btf = typesOf('join');
  const [header, list, flow] = ['join_header', 'flow_list', 'listed_flow'].map((name) => btf.struct(name));
  return {
    header,
    list,
    flow,
    kinds: btf.enum('join_kind'),
    flags: btf.enum('join_flag'),
  };
});

const kindOf = (name: string): number | undefined => layouts().kinds.get(`JOIN_${name}`);
const flagOf = (name: string): number => layouts().flags.get(`JOIN_${name}`) ?? 0;

/** An IP packet with no checksums, of which a server reads only the addresses, the ports and the length. */
export function udpPacket(from: Endpoint, to: Endpoint, payload: Buffer): Buffer {
  const ipv4 = familyOf(to.address) === 4;
  const [ip, udp] = [Buffer.alloc(ipv4 ? 12 : 8), Buffer.alloc(UDP_HEADER)];
  const length = UDP_HEADER + payload.length;
  ip[0] = ipv4 ? 0x45 : 0x60;
  ip.writeUInt16BE(ipv4 ? 20 + length : length, ipv4 ? 2 : 4);
  ip[ipv4 ? 9 : 6] = UDP;
  udp.writeUInt16BE(length, udp.writeUInt16BE(to.port, udp.writeUInt16BE(from.port)));
  return Buffer.concat([ip, onWire(from.address), onWire(to.address), udp, payload]);
}

function onWire(address: string): Buffer {
  return addressBytes(address).subarray(familyOf(address) === 4 ? 12 : 0);
}

/** The nonce of a question, or of its report. Undefined for a datagram that is too short to be either. */
export function nonceOf(datagram: Buffer): bigint | undefined {
  const { header } = layouts();
  return datagram.length < header.size ? undefined : datagram.readBigUInt64LE(header.offsetOf('echo'));
}

/** It poses as a packet from a client with no address, so that it is found and signed like any other. */
export class Question {
  readonly nonce = randomBytes(8).readBigUInt64LE();
  /** The payload of the outer UDP header. */
  readonly datagram: Buffer;
  private readonly nobody: Endpoint;

  /** Tells the server that this balancer lives, and whether it knows of a drain. */
  static heartbeat(subject: Subject, knowsOfDrain: boolean): Question {
    return new Question(
      subject,
      { kind: kindOf('HEARTBEAT'), flags: knowsOfDrain ? flagOf('DRAINED') : 0 },
      Buffer.alloc(0),
    );
  }

  /** `from` is 0, or the `next` of the last report. */
  static list(subject: Subject, from: number): Question {
    return new Question(subject, { kind: kindOf('LIST') }, layouts().list.encode({ set: from }));
  }

  /** An empty list, for the report's other fields. Unlike a heartbeat, it changes nothing on the server. */
  static check(subject: Subject): Question {
    return Question.list(subject, 0xffffffff);
  }

  private constructor(
    private readonly subject: Subject,
    fields: object,
    private readonly payload: Buffer,
  ) {
    const { header } = layouts();
    const { listener, server, sender, keys } = subject;
    this.nobody = { address: familyOf(listener.address) === 4 ? '0.0.0.0' : '::', port: 0 };
    const start = header.encode({ ...fields, port: server.port, echo: this.nonce });
    this.tagOf(start, keys[0], sender).copy(start, header.offsetOf('tag'));
    this.datagram = Buffer.concat([start, udpPacket(this.nobody, listener, payload)]);
  }

  /** Undefined unless the datagram answers this question. */
  read(datagram: Buffer): Report | Refusal | undefined {
    const { header, list } = layouts();
    if (datagram.length !== this.datagram.length || nonceOf(datagram) !== this.nonce) return undefined;
    const kind = datagram[header.offsetOf('kind')];
    if (kind === kindOf('WRONG_KEY')) return 'wrong_key';
    if (kind === kindOf('UNKNOWN_SERVICE')) return 'unknown_service';
    if (kind !== kindOf('REPORT')) return undefined;

    const { keys, server } = this.subject;
    const tag = datagram.subarray(header.offsetOf('tag'), header.offsetOf('tag') + TAG_LENGTH);
    if (!keys.some((key) => timingSafeEqual(tag, this.tagOf(datagram, key, server.address))))
      return 'wrong_key';
    const has = (flag: string): boolean => (datagram[header.offsetOf('flags')] & flagOf(flag)) !== 0;
    const isDrained = has('DRAINED');
    if (this.payload.length === 0) return { isDrained, flows: [], next: 0 };
    const obstacle = has('LACKS_ADDRESS') ? 'lacks_address' : has('UDP_CLOSED') ? 'udp_closed' : undefined;
    return { isDrained, obstacle, ...readList(datagram.subarray(-list.size), list, layouts().flow) };
  }

  /** The message is that of join_tag() in bpf/lib/join.h. */
  private tagOf(header: Buffer, key: Buffer, sender: string): Buffer {
    const { listener } = this.subject;
    const portsAndProtocol = Buffer.alloc(5);
    portsAndProtocol.writeUInt16BE(listener.port, 2);
    const message = Buffer.concat([
      header.subarray(0, layouts().header.offsetOf('tag')),
      onWire(this.nobody.address),
      onWire(listener.address),
      addressBytes(sender).subarray(familyOf(sender) === 4 ? 8 : 0),
      portsAndProtocol,
    ]);
    return sipHash(key, message);
  }
}

function readList(octets: Buffer, list: StructLayout, layout: StructLayout): Omit<Report, 'isDrained'> {
  const room = (list.size - list.offsetOf('flows')) / layout.size;
  const length = Math.min(room, octets.readUInt32LE(list.offsetOf('count')));
  const flows = Array.from({ length }, (_, index): ListedFlow => {
    const flow = octets.subarray(list.offsetOf('flows') + index * layout.size);
    const end = (name: string): Endpoint => {
      const at = layout.offsetOf(`public.${name}`);
      const port = flow.readUInt16BE(layout.offsetOf(`public.${name}_port`));
      return { address: addressText(flow.subarray(at, at + 16)), port };
    };
    return {
      client: end('source'),
      destination: end('destination'),
      protocol: flow[layout.offsetOf('is_tcp')] ? 'tcp' : 'quic',
      idleMs: flow.readUInt32LE(layout.offsetOf('idle_ms')),
    };
  });
  return { flows, next: octets.readUInt32LE(list.offsetOf('set')) };
}

/** All of a server's open connections. One that begins or ends meanwhile may be left out. */
export async function* listFlows(
  subject: Subject,
  ask: (question: Question) => Report | Promise<Report>,
): AsyncGenerator<ListedFlow> {
  let from = 0;
  do {
    const { flows, next } = await ask(Question.list(subject, from));
    yield* flows;
    from = next > from ? next : 0;
  } while (from !== 0);
}
