// A tap on the site's switch. It tells which balancer got each packet of a connection, and which server got it next.
import { closeSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Protocol } from '../../src/config/model.js';
import { packAddress } from '../../src/kernel/ip.js';
import type { Lab, Member } from '../../testbed/lab.js';
import type { Process } from '../../testbed/netns.js';

/** What finds a connection's packets: the socket that it had to itself, or else its first Initial's DCID. One port may talk to two of the service's. */
export type Mark =
  | { readonly address: string; readonly port: number; readonly servicePort: number }
  | { readonly dcid: Buffer };

export interface Sought {
  readonly protocol: Protocol;
  readonly mark?: Mark;
  readonly began: number;
  readonly ended: number;
}

/** A packet from a client. */
export interface Packet {
  /** By `now()`. */
  readonly at: number;
  readonly clientPort: number;
  /** A SYN, or QUIC with a long header. */
  readonly isHandshake: boolean;
  readonly balancer: string;
  /** Absent if it went into the balancer and never came out. */
  server?: string;
}

/** A packet as it left one port of the switch. */
interface Frame {
  readonly at: number;
  readonly switchPort: number;
  readonly protocol: Protocol;
  readonly source: Buffer;
  readonly sourcePort: number;
  readonly destinationPort: number;
  /** The start of the UDP payload, or the TCP header from its sequence number to its flags. NAT changes neither. */
  readonly content: Buffer;
  /** The kind in the header of `join`, if the packet was inside that. */
  readonly kind?: number;
}

const [FILE_HEADER, RECORD_HEADER, COOKED_HEADER] = [24, 16, 20];
const [IPV6_HEADER, UDP_HEADER] = [40, 8];
const [IPPROTO_TCP, SYN, LONG_HEADER] = [6, 0x02, 0x80];
/** With IPv4 outside. The kinds are those of bpf/lib/join.h. */
const [TUNNEL_HEADERS, KIND_AT] = [52, 28];
const [OPEN, OFFER, TAKE, RETURN, CLOSED] = [0xc0, 0xc3, 0xc4, 0xd1, 0xd4];
/** Enough to reach the ciphertext behind the longest CIDs, so that no two packets look alike. */
const QUIC_OCTETS = 64;
/** nginx's. A short header does not give it. */
const SERVER_CID_LENGTH = 20;
/** tcpdump hands over a buffer that is not full after a second. */
const FLUSH_MS = 1200;
/** A frame that finds the balancer's link full passes the tap again, sooner than any client would resend it. */
const REQUEUE_SECONDS = 0.15;
/** The tap's clock and ours may differ by this much. */
const CLOCK_SECONDS = 0.05;

export class Wire {
  private constructor(
    private readonly lab: Lab,
    private readonly file: string,
    private readonly tcpdump: Process,
    private readonly tunnelPort?: number,
  ) {}

  /**
   * Records what the switch delivers to these ports, until `trace` is called.
   * Give `tunnelPort` under `join` alone: behind nat, a flow may be given the same port.
   */
  static async tap(lab: Lab, ports: number[], tunnelPort?: number): Promise<Wire> {
    const kinds = (first: number, last: number) => `(udp[8] >= ${first} and udp[8] <= ${last})`;
    const filters = ports.map((port) => `dst port ${port}`);
    if (tunnelPort)
      filters.push(`(dst port ${tunnelPort} and (${kinds(OPEN, TAKE)} or ${kinds(RETURN, CLOSED)}))`);
    const file = join(lab.net.folder, 'wire.pcap');
    const tcpdump = lab.balancer.link.peer.host.spawn('tcpdump', [
      ...['-i', 'any', '-y', 'LINUX_SLL2', '-n', '-Z', 'root', '-B', '65536', '-w', file],
      ...['-s', String(COOKED_HEADER + TUNNEL_HEADERS + IPV6_HEADER + UDP_HEADER + QUIC_OCTETS)],
      `outbound and (${filters.join(' or ')})`,
    ]);
    await tcpdump.line('listening on');
    return new Wire(lab, file, tcpdump, tunnelPort);
  }

  /** Ends the recording, and returns the packets of each of these connections. */
  async trace(connections: readonly Sought[]): Promise<Packet[][]> {
    await sleep(FLUSH_MS);
    const { stderr } = await this.tcpdump.stop('SIGINT');
    if (!/^0 packets dropped by kernel/m.test(stderr)) throw new Error(`The tap missed packets: ${stderr}`);

    const [balancers, servers] = [this.lab.balancers, this.lab.servers].map(bySwitchPort);
    const finder = new Finder(connections);
    const traces = connections.map((): Packet[] => []);
    // A TCP segment that is sent again looks the same, so several can be on their way at once.
    const inBalancer = new Map<string, Packet[]>();
    for (const frame of readFrames(this.file, this.tunnelPort)) {
      const [balancer, server] = [balancers.get(frame.switchPort), servers.get(frame.switchPort)];
      if (frame.kind) {
        // A joined server has a packet until it sends that back. It keeps quiet about an offer.
        const packet = inBalancer.get(frame.content.toString('latin1'))?.at(-1);
        // Among a hundred thousand SYNs, two may have the same sequence number.
        if (packet?.clientPort === frame.sourcePort && frame.kind !== OFFER) packet.server = server;
        continue;
      }
      if (server) {
        const packet = inBalancer.get(frame.content.toString('latin1'))?.pop();
        if (packet) packet.server = server;
        continue;
      }
      const index = balancer && finder.ownerOf(frame);
      if (typeof index !== 'number') continue;
      const { at, sourcePort: clientPort, protocol, content } = frame;
      const isHandshake = Boolean(protocol === 'tcp' ? content.at(-1) & SYN : content[0] & LONG_HEADER);
      const packet = { at, clientPort, isHandshake, balancer };
      const key = content.toString('latin1');
      const alike = inBalancer.get(key) ?? [];
      if (at - alike.at(-1)?.at < REQUEUE_SECONDS) continue;
      traces[index].push(packet);
      inBalancer.set(key, [...alike, packet]);
    }
    return traces;
  }
}

const bySwitchPort = (hosts: Member[]) => new Map(hosts.map(({ name, link }) => [link.peer.index, name]));

/** Says whose a client's packet is. It follows a QUIC connection from its first DCID to the CIDs of its handshake. */
class Finder {
  private readonly bySocket = new Map<string, number[]>();
  private readonly byCid = new Map<string, number>();

  constructor(private readonly connections: readonly Sought[]) {
    connections.forEach(({ protocol, mark }, index) => {
      if (!mark) return;
      if ('dcid' in mark) return void this.byCid.set(mark.dcid.toString('latin1'), index);
      const key = socketKey(protocol, packAddress(mark.address).bytes, mark.port, mark.servicePort);
      this.bySocket.set(key, [...(this.bySocket.get(key) ?? []), index]);
    });
  }

  ownerOf({ at, protocol, source, sourcePort, destinationPort, content }: Frame): number | undefined {
    const owner = this.bySocket
      .get(socketKey(protocol, source, sourcePort, destinationPort))
      ?.find((index) => {
        const { began, ended } = this.connections[index];
        return began - CLOCK_SECONDS < at && at < ended + CLOCK_SECONDS;
      });
    if (owner !== undefined || protocol === 'tcp') return owner;
    if (!(content[0] & LONG_HEADER)) return this.byCid.get(cidAt(content, 1, SERVER_CID_LENGTH));

    const scidAt = 7 + content[5];
    const cids = [cidAt(content, 6, content[5]), cidAt(content, scidAt, content[scidAt - 1])];
    const index = this.byCid.get(cids[0]) ?? this.byCid.get(cids[1]);
    if (index !== undefined) for (const cid of cids) this.byCid.set(cid, index);
    return index;
  }
}

const cidAt = (octets: Buffer, at: number, length: number) => octets.toString('latin1', at, at + length);
const socketKey = (protocol: Protocol, address: Buffer, port: number, servicePort: number) =>
  `${protocol} ${port} ${servicePort} ${address.toString('latin1')}`;

/** A minute's recording takes hundreds of megabytes, so it is read piece by piece. */
function* readFrames(file: string, tunnelPort?: number): Generator<Frame> {
  const [fd, piece] = [openSync(file, 'r'), Buffer.alloc(1 << 20)];
  for (let position = FILE_HEADER, at = 1; at > 0; position += at) {
    const length = readSync(fd, piece, 0, piece.length, position);
    for (at = 0; at + RECORD_HEADER <= length;) {
      const end = at + RECORD_HEADER + piece.readUInt32LE(at + 8);
      if (end > length) break;
      yield parseRecord(piece.subarray(at, end), tunnelPort);
      at = end;
    }
  }
  closeSync(fd);
}

function parseRecord(record: Buffer, tunnelPort?: number): Frame {
  const outer = record.subarray(RECORD_HEADER + COOKED_HEADER);
  const kind = outer[0] === 0x45 && outer.readUInt16BE(22) === tunnelPort ? outer[KIND_AT] : undefined;
  const ip = kind ? outer.subarray(TUNNEL_HEADERS) : outer;
  const [next, source, transport] =
    ip[0] >> 4 === 4
      ? [ip[9], ip.subarray(12, 16), ip.subarray(4 * (ip[0] & 0x0f))]
      : [ip[6], ip.subarray(8, 24), ip.subarray(IPV6_HEADER)];
  const isTcp = next === IPPROTO_TCP;
  return {
    at: record.readUInt32LE(0) + record.readUInt32LE(4) / 1e6 - performance.timeOrigin / 1000,
    switchPort: record.readUInt32BE(RECORD_HEADER + 4),
    protocol: isTcp ? 'tcp' : 'quic',
    kind,
    source,
    sourcePort: transport.readUInt16BE(0),
    destinationPort: transport.readUInt16BE(2),
    content: isTcp ? transport.subarray(4, 14) : transport.subarray(UDP_HEADER, UDP_HEADER + QUIC_OCTETS),
  };
}
