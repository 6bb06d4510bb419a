// Random clients, servers and routers, whose packets build on what went before.
import type { Way } from '../../src/compile/topology.js';
import { addressText } from '../../src/config/values/address.js';
import { encodeCid } from '../../src/quic/cid/index.js';
import { frame, initial, longHeader, mac, PROTOCOL, u16, wireAddress } from '../../testbed/frames.js';
import type { Random } from '../support/random.js';
import { classify } from './classify.js';
import type { Model } from './model.js';
import { OTHER_VERSIONS } from './scenario.js';
import type { Host, Pool } from './services.js';
import {
  EMPTY,
  headerLength,
  isV6,
  pseudoSum,
  reversed,
  writeIcmp,
  writeIp,
  writeSegment,
  writeUdp,
} from './wire.js';
import type { Ip, Tuple, Udp } from './wire.js';

const REMEMBERED = 12;
const VERSIONS = [1, 1, 1, 0x6b3343cf, 0xff00001d, ...OTHER_VERSIONS];
const ICMP_KINDS = {
  4: [[3, 4], [3, 4], [3, 3], [3, 1], [11, 0], [12, 0], [5, 1], [8, 0]],
  6: [[2, 0], [2, 0], [1, 4], [1, 0], [3, 0], [4, 1], [128, 0]],
}; // prettier-ignore

interface Connection {
  tuple: Tuple;
  cid: Buffer;
  scid: Buffer;
  token: Buffer;
}

export interface Input {
  octets: Buffer;
  link: number;
}

export class Traffic {
  private readonly connections: Connection[] = [];
  /** What servers behind `nat` and `dnat` have received, and can answer. */
  private readonly delivered: Tuple[] = [];
  private readonly cids: Buffer[] = [];

  constructor(
    private readonly random: Random,
    private readonly host: Host,
    private readonly model: Model,
  ) {}

  next(): Input {
    const { random } = this;
    if (this.connections.length === 0 || random.chance(0.06))
      this.remember(this.connections, this.newConnection());
    const connection = random.pick(this.connections);
    const kind = random.int(0, 99);
    if (kind < 8) return this.framed(this.icmpError(connection));
    if (kind < 11) return this.framed(this.irregular(this.datagram(connection.tuple, this.filler())));
    if (kind < 30 && this.delivered.length > 0) {
      const reply = this.reply();
      const way = random.chance(0.9) ? this.host.paths.get(addressText(reply.source)) : undefined;
      return this.framed(this.udpPacket(reply), way);
    }
    this.wander(connection);
    return this.framed(this.udpPacket(this.datagram(connection.tuple, this.quicPacket(connection))));
  }

  /** Lets the server answer a frame that the balancer has sent it. */
  deliver(octets: Buffer): void {
    const start = octets.readUInt16BE(12) === 0x8100 ? 18 : 14;
    const shape = classify(octets.readUInt16BE(start - 2), octets.subarray(start));
    if (shape.kind === 'datagram' && this.model.answerable(shape.udp))
      this.remember(this.delivered, shape.udp);
  }

  /** By default on any link and VLAN. */
  framed(packet: Buffer, way?: Way): Input {
    const { random } = this;
    const link = way?.linkSlot ?? random.int(0, this.host.links.length - 1);
    const { mac: own, upperMacs, vlans } = this.host.links[link];
    const vlan = way ? way.vlan || undefined : random.pick([undefined, ...vlans]);
    const framing = {
      to: random.pick([own, ...upperMacs]),
      from: mac(random.int(0xfc, 0xfe)),
      vlan: vlan && vlan | (random.int(0, 15) << 12),
    };
    const padding = random.chance(0.1) ? random.octets(random.int(1, 30)) : EMPTY;
    return { octets: Buffer.concat([frame(packet, framing), padding]), link };
  }

  /** Mostly in the headers, where it matters. */
  mutated({ octets: original, link }: Input): Input {
    const { random } = this;
    const octets = Buffer.from(original);
    for (let edits = random.int(1, 3); edits > 0; edits--) {
      const at = random.int(0, Math.min(octets.length - 1, random.pick([40, 80, 130, 3000])));
      const flipped = octets[at] ^ (1 << random.int(0, 7));
      octets[at] = random.pick([
        flipped,
        flipped,
        octets[at] - random.int(1, 30),
        0,
        0xff,
        random.int(0, 255),
      ]);
    }
    if (random.chance(0.05)) octets.set([0x81, 0], 12);
    return { octets, link };
  }

  private remember<T>(list: T[], item: T): T {
    list[list.length < REMEMBERED ? list.length : this.random.int(0, REMEMBERED - 1)] = item;
    return item;
  }

  private newConnection(): Connection {
    const { random } = this;
    const { pool, address, port } = random.pick([...this.model.services.listeners.values()]);
    const tuple = { ...this.client(address), destination: address, destinationPort: port };
    // One socket can reach several addresses, and carry several connections.
    const sibling = this.connections.find((each) => isV6(each.tuple.source) === isV6(address));
    if (sibling && random.chance(0.2)) {
      Object.assign(tuple, { source: sibling.tuple.source, sourcePort: sibling.tuple.sourcePort });
    }
    const token = random.octets(random.pick([0, 0, 1, 60, 200]));
    return { tuple, cid: this.cid(pool), scid: random.octets(random.pick([0, 8, 20])), token };
  }

  /** IPv6 addresses have every pattern of zero groups, for the PROXY header's sake. */
  private client(service: Buffer): { source: Buffer; sourcePort: number } {
    const { random } = this;
    const groups = Array.from({ length: 6 }, () =>
      u16(random.pick([0, random.int(0, 2 ** random.int(1, 16) - 1)])),
    );
    return {
      source: isV6(service)
        ? Buffer.concat([u16(0x2001), u16(0xdb8), ...groups])
        : wireAddress(`198.51.100.${random.int(1, 254)}`),
      sourcePort: random.int(0, 2 ** random.pick([4, 10, 16, 16]) - 1),
    };
  }

  private cid({ service }: Pool): Buffer {
    const { random } = this;
    const sids = service.servers.flatMap((server) => server.sids);
    if (this.cids.length > 0 && random.chance(0.25)) return random.pick(this.cids);
    if (sids.length === 0 || random.chance(0.5)) {
      return this.remember(
        this.cids,
        random.octets(random.pick([8, 8, random.int(0, 20), random.int(0, 255)])),
      );
    }
    const { configId, sid } = random.pick(sids);
    const config = service.cidConfigs.find(({ id }) => id === configId)!;
    const cid = encodeCid(config, sid, random.octets(config.nonceLength));
    // The encoder leaves these bits to chance, and the seed must decide them.
    if (config.encoding === 'mvfst-v1') cid[2] &= 0xc0;
    else if (config.format === 'mvfst') cid[0] = (cid[0] & 0xc0) | random.int(0, 63);
    else if (config.format === 'msquic') cid[0] = random.int(0, 255);
    return cid;
  }

  private wander(connection: Connection): void {
    const { destination, destinationPort } = connection.tuple;
    if (this.random.chance(0.05)) connection.tuple = { ...connection.tuple, ...this.client(destination) };
    if (this.random.chance(0.12))
      connection.cid = this.cid(this.model.services.at(destination, destinationPort)!);
  }

  private filler(): Buffer {
    const { random } = this;
    const large = random.pick([random.int(1150, 1520), random.int(1150, 1520), random.int(0, 2400)]);
    return random.octets(random.chance(0.12) ? large : random.int(0, 60));
  }

  private quicPacket({ cid: dcid, scid, token }: Connection): Buffer {
    const { random } = this;
    const kind = random.int(0, 99);
    const version = random.pick(VERSIONS);
    let packet: Buffer;
    if (kind < 10)
      packet = initial({ version, dcid, scid, token, size: random.pick([1199, 1200, 1250, 1450]) });
    else if (kind < 25)
      packet = longHeader({ first: random.int(128, 255), version, dcid, scid, rest: this.filler() });
    else packet = Buffer.concat([Buffer.of(random.int(0, 127)), dcid, this.filler()]);
    return random.chance(0.05) ? packet.subarray(0, random.int(0, 40)) : packet;
  }

  private reply(): Udp {
    const { random } = this;
    const scid = this.remember(this.cids, random.octets(random.int(0, 22)));
    const header = { version: random.pick(VERSIONS), dcid: random.octets(random.int(0, 20)), scid };
    const payload = random.chance(0.3) ? longHeader({ ...header, rest: this.filler() }) : this.filler();
    return this.datagram(reversed(random.pick(this.delivered)), payload);
  }

  private ip(source: Buffer, destination: Buffer): Ip {
    const { random } = this;
    const label = isV6(source)
      ? random.int(0, 0xfffff)
      : random.int(0, 0xffff) * 0x10000 + random.pick([0, 0x4000]);
    const ttl = random.chance(0.03) ? random.int(0, 2) : random.int(3, 255);
    return { source, destination, trafficClass: random.int(0, 255), ttl, label };
  }

  private datagram({ source, sourcePort, destination, destinationPort }: Tuple, payload: Buffer): Udp {
    const damage = this.random.chance(0.1) ? 'absent' : 0;
    return Object.assign(this.ip(source, destination), {
      sourcePort,
      destinationPort,
      payload,
      damage,
    } as const);
  }

  private udpPacket(udp: Udp): Buffer {
    const segment = writeSegment(udp);
    if (this.random.chance(0.03)) segment.writeUInt16BE(pseudoSum(udp, PROTOCOL.udp, segment.length), 6);
    const surplus = this.random.chance(0.03) ? this.random.octets(this.random.int(1, 200)) : EMPTY;
    return writeIp(udp, PROTOCOL.udp, Buffer.concat([segment, surplus]));
  }

  /** With options, extension headers or the marks of a fragment. */
  private irregular(udp: Udp): Buffer {
    const { random } = this;
    let [next, body] = [PROTOCOL.udp, writeSegment(udp)];
    if (!isV6(udp.source)) {
      const label = random.pick([0, 0x2000, 0x2001, 0x10]);
      return writeIp({ ...udp, label }, next, body, Buffer.alloc(4 * random.pick([0, 1, 10]), 1));
    }
    for (let headers = random.int(1, 5); headers > 0; headers--) {
      const [type, units] = [random.pick([0, 43, 44, 60]), random.int(0, 2)];
      const header = Buffer.alloc(type === 44 ? 8 : 8 + 8 * units);
      header.set([next, units, 0, random.pick([0, 1, 1, 8])]);
      [next, body] = [type, Buffer.concat([header, body])];
    }
    return writeIp(udp, next, body);
  }

  /** About a reply to this connection. A damaged quote gets a good checksum, to reach the code behind that check. */
  private icmpError({ tuple }: Connection): Buffer {
    const { random } = this;
    const headers = headerLength(tuple.source) + 8;
    const reply = writeUdp(this.datagram(reversed(tuple), this.filler()));
    const quote = reply.subarray(0, headers + random.pick([0, random.int(-9, 80), 500, 1500]));
    if (random.chance(0.2)) quote[random.int(0, Math.min(quote.length, headers) - 1)] = random.int(0, 255);
    const [type, code] = random.pick(ICMP_KINDS[isV6(tuple.source) ? 6 : 4]);
    const mtu = random.pick([0, headers + 1199, headers + 1200, 1400, 1400, 65495, 65496, 2 ** 32 - 1]);
    return writeIcmp(
      this.ip(this.client(tuple.source).source, tuple.destination),
      { type, code, mtu },
      quote,
    );
  }
}
