// The data plane in plain TypeScript: for each frame, the verdict, the outcome and the octets sent.
import type { Hop } from '../../src/compile/topology.js';
import type { Config } from '../../src/config/model.js';
import { frame, PROTOCOL } from '../support/frames.js';
import type { Result } from '../support/kernel-balancer.js';
import { classify, readInvariants, type Datagram, type Report } from './classify.js';
import { Gate } from './gate.js';
import { adoptEntropy, proxyHeader, readdressed, tooBig, translatedError, wrapped } from './rewrites.js';
import type { Cargo, Entropy } from './rewrites.js';
import { Router } from './router.js';
import { Services, type Backend, type Host, type Pool } from './services.js';
import { Translations } from './translations.js';
import { freshIp, headerLength, isV6, pseudoSum, reversed, tupleKey, writeIcmp, writeUdp } from './wire.js';
import type { Tuple, Udp } from './wire.js';

/** Of the payload, in an ICMP error. */
const QUOTED_OCTETS = 64;

/** What a dropped frame holds does not matter. */
export type Prediction = Omit<Result, 'frame'> & { frame?: Buffer };

interface Arrival {
  from: Hop;
  /** From the IP header to the end of the frame. */
  packet: Buffer;
  /** The IP packet that the kernel sent, if any. It gives only secret choices, and the ICMP rate limit's. */
  sent?: Buffer;
  /** Whether that went onward, rather than back as an error. */
  forwarded: boolean;
}

const drop = (outcome: string): Prediction => ({ verdict: 'drop', outcome });
const tagged = (octets: Buffer): boolean => octets.readUInt16BE(12) === 0x8100;
const packetOf = (octets: Buffer): Buffer => octets.subarray(tagged(octets) ? 18 : 14);
const translates = ({ service }: Pool): boolean => service.forward === 'nat' || service.forward === 'dnat';

export class Model {
  readonly clock = { now: 0 };
  services: Services;
  /** The last datagram, if it took a NAT port and was then dropped, which leaves the port unknown. */
  hidden?: Udp;
  private readonly router = new Router(this.clock);
  private readonly gate = new Gate(this.clock);
  private readonly translations: Translations;
  private readonly entropies = new Map<string, Entropy>();

  constructor(
    config: Config,
    private readonly host: Host,
  ) {
    this.services = new Services(config, host);
    this.translations = new Translations(this.clock, host.natPorts);
  }

  reload(config: Config): void {
    this.services = new Services(config, this.host);
  }

  /** Whether a reply to this datagram would find a translation. */
  answerable(received: Tuple): boolean {
    return this.translations.forReply(reversed(received)) !== undefined;
  }

  predict(input: Buffer, linkSlot: number, actual: Result): Prediction {
    this.hidden = undefined;
    const link = this.host.links[linkSlot];
    const pass = (outcome = 'pass_other'): Prediction => ({ verdict: 'pass', outcome, frame: input });
    if (input.length < 18 || ![link.mac, ...link.upperMacs].some((mac) => mac.equals(input.subarray(0, 6)))) {
      return pass();
    }
    const vlan = tagged(input) ? input.readUInt16BE(14) & 0xfff : 0;
    // A tag with a priority alone stands for none.
    if (vlan && !link.vlans.includes(vlan)) return pass('pass_unknown_vlan');

    const arrival = {
      from: { linkSlot, vlan, mac: input.subarray(6, 12) },
      packet: Buffer.from(packetOf(input)),
      sent: actual.verdict === 'tx' || actual.verdict === 'redirect' ? packetOf(actual.frame) : undefined,
      forwarded: actual.outcome.startsWith('forward_'),
    };
    const shape = classify(input.readUInt16BE(tagged(input) ? 16 : 12), arrival.packet);
    switch (shape.kind) {
      case 'datagram': {
        if (link.unfinishedChecksums) finishChecksum(arrival.packet, shape.udp);
        const pool = this.services.at(shape.udp.destination, shape.udp.destinationPort);
        return (pool ? this.fromClient(arrival, pool, shape) : this.fromServer(arrival, shape)) ?? pass();
      }
      case 'error':
        return this.relayError(arrival, shape) ?? pass();
      case 'irregular':
        return this.services.at(shape.destination, shape.port) ? drop(shape.outcome) : pass();
      default:
        return pass();
    }
  }

  private fromClient(arrival: Arrival, pool: Pool, datagram: Datagram): Prediction {
    const { udp, length } = datagram;
    const quic = readInvariants(udp.payload);
    const refusal = this.gate.refusal(pool.service.retry, udp, quic);
    if (refusal) return drop(refusal);
    const { backend, outcome } = this.router.route(pool, udp, quic);
    if (!backend?.path) return drop(backend ? 'drop_no_next_hop' : 'drop_no_server');

    if (!translates(pool)) {
      const whole = length === headerLength(udp.source) + 8 + udp.payload.length;
      const damage = whole && udp.damage !== 'absent' ? udp.damage : 0;
      const cargo = { packet: arrival.packet.subarray(0, length), trafficClass: udp.trafficClass, damage };
      return this.sendWhole(arrival, outcome, pool, backend, udp, cargo, udp);
    }

    const entry = this.translations.use(pool, backend, udp, arrival.from);
    if (pool.service.forward === 'nat' && entry.inside.sourcePort === 0) {
      const portOffset = headerLength(backend.address);
      if (arrival.forwarded) this.translations.adoptPort(entry, arrival.sent!.readUInt16BE(portOffset));
      else this.hidden = udp;
    }
    const prefix = pool.service.proxyProtocol ? proxyHeader(udp) : undefined;
    return this.sendRewritten(arrival, outcome, datagram, entry.inside, backend.path, prefix);
  }

  private fromServer(arrival: Arrival, datagram: Datagram): Prediction | undefined {
    const entry = this.translations.forReply(datagram.udp);
    const pool = entry && this.services.pools.find((each) => each.withKey(entry.server));
    if (!entry || !pool) return undefined;

    if (entry.confirmed) entry.expiry = this.clock.now + pool.idleSeconds;
    const { version, scid } = readInvariants(datagram.udp.payload);
    if (version !== 0 && scid) this.router.learn(pool, scid.subarray(0, 20), pool.withKey(entry.server)!);
    const way = { ...entry.lastHop, mtu: this.host.links[entry.lastHop.linkSlot].mtu };
    return this.sendRewritten(arrival, 'forward_reply', datagram, reversed(entry.outside), way);
  }

  private relayError(arrival: Arrival, report: Report): Prediction | undefined {
    const { ip, quoted } = report;
    const pool = this.services.at(quoted.source, quoted.sourcePort);
    if (!pool) return undefined;
    if (!report.intact) return drop('drop_malformed');
    const flow = reversed(quoted);
    const backend = this.router.withoutCid(pool, flow);
    if (!backend) return drop('drop_no_server');

    if (!translates(pool)) {
      if (!backend.path) return drop('drop_no_next_hop');
      const cargo = {
        packet: arrival.packet.subarray(0, report.length),
        trafficClass: ip.trafficClass,
        damage: 0,
      };
      return this.sendWhole(arrival, 'forward_icmp', pool, backend, flow, cargo);
    }

    const entry = backend.path && this.translations.find(pool, backend, flow);
    if (!entry) return drop('drop_icmp_no_flow');
    const error = translatedError(report.error, ip.source, backend.address);
    if (!error) return drop('drop_icmp_ignored');

    const reply = { ...readdressed(quoted, reversed(entry.inside)), ttl: quoted.ttl };
    if (quoted.damage === 'absent') reply.damage = 'absent';
    const headers = writeUdp(reply).subarray(0, headerLength(backend.address) + 8);
    const quote = Buffer.concat([headers, report.quotedPayload.subarray(0, QUOTED_OCTETS)]);
    const packet = writeIcmp(freshIp(backend.path!.from, backend.address), error, quote);
    return this.transmit(arrival, 'forward_icmp', packet, backend.path!);
  }

  private sendRewritten(
    arrival: Arrival,
    outcome: string,
    { udp, length }: Datagram,
    tuple: Tuple,
    way: Hop & { mtu: number },
    prefix?: Buffer,
  ): Prediction {
    if (udp.ttl <= 1) return drop('drop_ttl_expired');
    const packet = writeUdp(readdressed(udp, tuple, prefix));
    const padding = arrival.packet.subarray(headerLength(udp.source) + 8 + udp.payload.length);
    return (
      this.refuseSize(arrival, length, way.mtu - (packet.length - length), prefix !== undefined, udp) ??
      this.transmit(arrival, outcome, Buffer.concat([packet, padding]), way)
    );
  }

  /** `udp` is absent for an ICMP error. */
  private sendWhole(
    arrival: Arrival,
    outcome: string,
    pool: Pool,
    backend: Backend,
    flow: Tuple,
    cargo: Cargo,
    udp?: Udp,
  ): Prediction {
    const { forward } = pool.service;
    const growth = forward === 'l2' ? 0 : headerLength(backend.address) + (forward === 'gue' ? 8 : 0);
    const refusal = this.refuseSize(
      arrival,
      cargo.packet.length,
      backend.path!.mtu - growth,
      growth > 0,
      udp,
    );
    if (refusal) return refusal;
    if (forward === 'l2' || !arrival.forwarded)
      return this.transmit(arrival, outcome, arrival.packet, backend.path!);

    const key = `${tupleKey(flow)} ${backend.key}`;
    if (!this.entropies.has(key)) this.entropies.set(key, adoptEntropy(pool, backend, arrival.sent!));
    const packet = wrapped(pool, backend, this.entropies.get(key)!, cargo);
    const padding = arrival.packet.subarray(cargo.packet.length);
    return this.transmit(arrival, outcome, Buffer.concat([packet, padding]), backend.path!);
  }

  private refuseSize(arrival: Arrival, length: number, most: number, wraps: boolean, udp?: Udp) {
    if (length <= most) return undefined;
    // Generic XDP sees several datagrams as one, which the kernel can cut up unless it is wrapped.
    const link = this.host.links[arrival.from.linkSlot];
    if (!link.native && length > link.mtu) return wraps ? drop('drop_gso') : undefined;
    if (!udp || udp.payload.length < 2 * QUOTED_OCTETS || !arrival.sent) return drop('drop_too_big');

    const quote = writeUdp(udp).subarray(0, headerLength(udp.source) + 8 + QUOTED_OCTETS);
    const packet = writeIcmp(freshIp(udp.destination, udp.source), tooBig(isV6(udp.source), most), quote);
    return this.transmit(arrival, 'drop_too_big', packet, arrival.from);
  }

  private transmit({ from }: Arrival, outcome: string, packet: Buffer, hop: Hop): Prediction {
    const framing = { to: hop.mac, from: this.host.links[hop.linkSlot].mac, vlan: hop.vlan || undefined };
    return {
      verdict: hop.linkSlot === from.linkSlot ? 'tx' : 'redirect',
      outcome,
      frame: frame(packet, framing),
    };
  }
}

/** A sender's offload leaves the sum of the pseudo-header in the field. */
function finishChecksum(packet: Buffer, udp: Udp): void {
  const field = headerLength(udp.source) + 6;
  if (packet.readUInt16BE(field) !== pseudoSum(udp, PROTOCOL.udp, 8 + udp.payload.length)) return;
  udp.damage = 0;
  writeUdp(udp).copy(packet, field, field, field + 2);
}
