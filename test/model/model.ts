// For each frame, what the data plane may do: the verdict, the outcome and every octet sent. Which server
// and which NAT port is the kernel's choice, read from its output; simulation.test.ts judges those choices.
import assert from 'node:assert/strict';
import type { Hop } from '../../src/compile/topology.js';
import type { Config } from '../../src/config/model.js';
import { frame, PROTOCOL } from '../../testbed/frames.js';
import type { Result } from '../../testbed/kernel-balancer.js';
import { classify, hostsOf, type Datagram, type Report } from './classify.js';
import {
  adoptEntropy,
  isTooBig,
  proxyHeader,
  readdressed,
  tooBig,
  translatedError,
  wrapped,
} from './rewrites.js';
import type { Cargo, Entropy } from './rewrites.js';
import { Services, type Backend, type Host, type Pool } from './services.js';
import { insideOf, Translations, type Translation } from './translations.js';
import { freshIp, headerLength, isV6, pseudoSum, reversed, tupleKey, writeIcmp, writeUdp } from './wire.js';
import type { Tuple, Udp } from './wire.js';

/** Of the payload, in an ICMP error. */
const QUOTED_OCTETS = 64;

const ROUTED = ['forward_cid', 'forward_learned_cid', 'forward_flow', 'forward_hash'];

/** What a dropped frame holds does not matter. */
export type Prediction = Omit<Result, 'frame'> & { frame?: Buffer };

interface Arrival {
  from: Hop;
  /** From the IP header to the end of the frame. */
  packet: Buffer;
  actual: Result;
  /** The IP packet that the kernel sent, if any. It gives only the kernel's choices. */
  sent?: Buffer;
  /** Whether that went onward, rather than back as an error. */
  forwarded: boolean;
}

const drop = (outcome: string): Prediction => ({ verdict: 'drop', outcome });
const tagged = (octets: Buffer): boolean => octets.readUInt16BE(12) === 0x8100;
const packetOf = (octets: Buffer): Buffer => octets.subarray(tagged(octets) ? 18 : 14);
const fragmentHeaderLength = ({ isFragment }: Datagram, address: Buffer): number =>
  isFragment && isV6(address) ? 8 : 0;
const translates = ({ service }: Pool): boolean => service.forward === 'nat' || service.forward === 'dnat';

export class Model {
  readonly clock = { now: 0 };
  services: Services;
  /** The servers that each 4-tuple has reached. A dropped datagram adds `undefined`, as it could be any. */
  private readonly reached = new Map<string, { servers: Set<string | undefined>; until: number }>();
  private readonly translations: Translations;
  /** The pairs of addresses between which a first fragment has been forwarded or dropped. */
  private readonly fragmenting = new Set<string>();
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

  /** The kernel must have done one of these. */
  predict(input: Buffer, linkSlot: number, actual: Result): Prediction[] {
    const link = this.host.links[linkSlot];
    const pass = (outcome = 'pass_other'): Prediction[] => [{ verdict: 'pass', outcome, frame: input }];
    if (input.length < 18 || ![link.mac, ...link.upperMacs].some((mac) => mac.equals(input.subarray(0, 6)))) {
      return pass();
    }
    const vlan = tagged(input) ? input.readUInt16BE(14) & 0xfff : 0;
    // A tag with a priority alone stands for none.
    if (vlan && !link.vlans.includes(vlan)) return pass('pass_unknown_vlan');

    const arrival = {
      from: { linkSlot, vlan, mac: input.subarray(6, 12) },
      packet: Buffer.from(packetOf(input)),
      actual,
      sent: actual.verdict === 'tx' || actual.verdict === 'redirect' ? packetOf(actual.frame) : undefined,
      forwarded: actual.outcome.startsWith('forward_'),
    };
    const shape = classify(input.readUInt16BE(tagged(input) ? 16 : 12), arrival.packet);
    switch (shape.kind) {
      case 'datagram': {
        if (link.unfinishedChecksums && !shape.isFragment) finishChecksum(arrival.packet, shape.udp);
        const pool = this.services.at(shape.udp.destination, shape.udp.destinationPort);
        const allowed = pool
          ? this.fromClient(arrival, pool, shape)
          : this.fromServer(arrival, shape, pass());
        if (!shape.isFragment) return allowed;
        // What forwarded fragments hold, and where the later ones go, is for test/packet to judge.
        if (actual.verdict !== 'pass') this.fragmenting.add(hostsOf(shape.udp));
        return allowed.map((each) => (each.verdict === 'pass' ? each : { ...each, frame: undefined }));
      }
      case 'later fragment':
        return this.fragmenting.has(shape.hosts) && actual.verdict !== 'pass' ? [actual] : pass();
      case 'error':
        return this.relayError(arrival, shape) ?? pass();
      case 'irregular':
        return this.services.at(shape.destination, shape.port) ? [drop(shape.outcome)] : pass();
      default:
        return pass();
    }
  }

  /** The server that a frame went to; if it went to none, any that it could have been meant for. */
  private candidates({ forwarded, actual }: Arrival, pool: Pool): Backend[] {
    if (!forwarded) return pool.backends;
    const chosen = pool.backends.filter(({ path }) => path?.mac.equals(actual.frame.subarray(0, 6)));
    assert.equal(chosen.length, 1, 'the frame went to no server of its service');
    return chosen;
  }

  private fromClient(arrival: Arrival, pool: Pool, datagram: Datagram): Prediction[] {
    const { udp } = datagram;
    const isLong = udp.payload[0] >= 0x80;
    const named = isLong ? undefined : pool.namedBy(udp.payload.subarray(1, 21));
    const candidates = this.candidates(arrival, pool).filter((each) => !named || each === named);
    assert.ok(candidates.length > 0, `the CID names ${named?.key}`);

    const reached = this.reached.get(tupleKey(udp)) ?? { servers: new Set(), until: 0 };
    this.reached.set(tupleKey(udp), reached);
    reached.servers.add(arrival.forwarded ? candidates[0].key : undefined);
    if (arrival.forwarded) reached.until = this.clock.now + pool.idleSeconds;
    else if (translates(pool)) this.translations.noteDropped(pool, udp, arrival.from);

    const allowed = candidates.map((backend) => this.toServer(arrival, pool, backend, datagram));
    if (!named && pool.service.servers.every(({ down }) => down)) allowed.push(drop('drop_no_server'));
    // Which long headers the Retry gate stops is for test/packet to judge.
    if (pool.service.retry && isLong && arrival.actual.verdict === 'drop')
      allowed.push(drop(arrival.actual.outcome));
    return allowed;
  }

  private toServer(arrival: Arrival, pool: Pool, backend: Backend, datagram: Datagram): Prediction {
    const { udp, length } = datagram;
    if (!backend.path) return drop('drop_no_next_hop');
    const outcome = ROUTED.find((each) => each === arrival.actual.outcome) ?? ROUTED[0];

    if (!translates(pool)) {
      const whole = length === headerLength(udp.source) + 8 + udp.payload.length;
      const damage = whole && udp.damage !== 'absent' ? udp.damage : 0;
      const cargo = { packet: arrival.packet.subarray(0, length), trafficClass: udp.trafficClass, damage };
      return this.sendWhole(arrival, outcome, pool, backend, udp, cargo, datagram);
    }

    const portAt = headerLength(backend.address) + fragmentHeaderLength(datagram, backend.address);
    const port = arrival.forwarded ? arrival.sent!.readUInt16BE(portAt) : 0;
    if (arrival.forwarded) this.translations.adopt(pool, backend, udp, arrival.from, port);
    const prefix = pool.service.proxyProtocol ? proxyHeader(udp) : undefined;
    return this.sendRewritten(
      arrival,
      outcome,
      datagram,
      insideOf(pool, backend, udp, port),
      backend.path,
      prefix,
    );
  }

  private fromServer(arrival: Arrival, datagram: Datagram, passed: Prediction[]): Prediction[] {
    const poolOf = ({ server }: Translation): Pool | undefined =>
      this.services.pools.find((each) => each.withKey(server));
    const toClient = (entry: Translation): Prediction[] =>
      (poolOf(entry) ? entry.hops : []).map((hop) => {
        const { linkSlot, vlan } = poolOf(entry)!.withKey(entry.server)!.path!;
        if (arrival.from.linkSlot !== linkSlot || arrival.from.vlan !== vlan)
          return drop('drop_forged_reply');
        const way = { ...hop, mtu: this.host.links[hop.linkSlot].mtu };
        const sent = this.sendRewritten(arrival, 'forward_reply', datagram, reversed(entry.outside), way);
        // Behind nat, the server would take one client's narrow path for everybody's.
        return sent.outcome === 'drop_too_big' &&
          !datagram.isFragment &&
          poolOf(entry)!.service.forward === 'nat'
          ? drop(sent.outcome)
          : sent;
      });

    const entry = this.translations.forReply(datagram.udp);
    if (entry && poolOf(entry) && this.translations.holds(entry)) return toClient(entry);
    if (arrival.actual.verdict === 'pass') return passed;
    return [...passed, ...[entry ?? [], this.translations.unseenFor(datagram.udp)].flat().flatMap(toClient)];
  }

  private relayError(arrival: Arrival, report: Report): Prediction[] | undefined {
    const pool = this.services.at(report.quoted.source, report.quoted.sourcePort);
    if (!pool) return undefined;
    if (!report.intact) return [drop('drop_malformed')];

    // Only while a socket has had one server alone is it certain whom the error concerns.
    const reached = this.reached.get(tupleKey(reversed(report.quoted)));
    const isCertain = reached?.servers.size === 1 && this.clock.now < reached.until;
    const sender = isCertain ? pool.withKey([...reached.servers][0]) : undefined;
    if (sender) return [this.errorToServer(arrival, pool, sender, report)];
    return [
      ...this.candidates(arrival, pool).map((backend) => this.errorToServer(arrival, pool, backend, report)),
      ...['drop_icmp_no_flow', 'drop_icmp_ignored', 'drop_no_server'].map(drop),
    ];
  }

  private errorToServer(arrival: Arrival, pool: Pool, backend: Backend, report: Report): Prediction {
    const { ip, quoted } = report;
    const flow = reversed(quoted);
    if (!backend.path) return drop('drop_no_next_hop');
    if (!translates(pool)) {
      const cargo = {
        packet: arrival.packet.subarray(0, report.length),
        trafficClass: ip.trafficClass,
        damage: 0,
      };
      return this.sendWhole(arrival, 'forward_icmp', pool, backend, flow, cargo);
    }

    const error = translatedError(report.error, ip.source, backend.address);
    const hidesPath = pool.service.forward === 'nat' && isTooBig(report.error, ip.source);
    if (!error || hidesPath) return drop('drop_icmp_ignored');

    const entry = this.translations.find(backend, flow);
    const quotedPortAt = 2 * headerLength(backend.address) + 8 + 2;
    const port =
      this.translations.holds(entry) || !arrival.forwarded
        ? (entry?.inside.sourcePort ?? 0)
        : arrival.sent!.readUInt16BE(quotedPortAt);
    const reply = { ...readdressed(quoted, reversed(insideOf(pool, backend, flow, port))), ttl: quoted.ttl };
    if (quoted.damage === 'absent') reply.damage = 'absent';
    const headers = writeUdp(reply).subarray(0, headerLength(backend.address) + 8);
    const quote = Buffer.concat([headers, report.quotedPayload.subarray(0, QUOTED_OCTETS)]);
    const packet = writeIcmp(freshIp(backend.path.from, backend.address), error, quote);
    return this.transmit(arrival, 'forward_icmp', packet, backend.path);
  }

  private sendRewritten(
    arrival: Arrival,
    outcome: string,
    datagram: Datagram,
    tuple: Tuple,
    way: Hop & { mtu: number },
    prefix?: Buffer,
  ): Prediction {
    const { udp, length, isFragment } = datagram;
    if (udp.ttl <= 1) return drop('drop_ttl_expired');
    const lacksChecksum = udp.damage === 'absent' && (isV6(udp.source) || isV6(tuple.source));
    if (isFragment && (prefix || lacksChecksum)) return drop('drop_fragment');
    const packet = writeUdp(readdressed(udp, tuple, prefix));
    const growth = packet.length + fragmentHeaderLength(datagram, tuple.source) - length;
    const padding = arrival.packet.subarray(headerLength(udp.source) + 8 + udp.payload.length);
    return (
      this.refuseSize(arrival, length, way.mtu - growth, prefix !== undefined, datagram) ??
      this.transmit(arrival, outcome, Buffer.concat([packet, padding]), way)
    );
  }

  /** `datagram` is absent for an ICMP error. */
  private sendWhole(
    arrival: Arrival,
    outcome: string,
    pool: Pool,
    backend: Backend,
    flow: Tuple,
    cargo: Cargo,
    datagram?: Datagram,
  ): Prediction {
    const { forward } = pool.service;
    const growth = forward === 'l2' ? 0 : headerLength(backend.address) + (forward === 'gue' ? 8 : 0);
    const refusal = this.refuseSize(
      arrival,
      cargo.packet.length,
      backend.path!.mtu - growth,
      growth > 0,
      datagram,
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

  private refuseSize(arrival: Arrival, length: number, most: number, wraps: boolean, datagram?: Datagram) {
    if (length <= most) return undefined;
    const udp = datagram?.udp;
    // Generic XDP sees several datagrams as one, which the kernel can cut up unless it is wrapped.
    const link = this.host.links[arrival.from.linkSlot];
    if (!link.native && length > link.mtu && !datagram?.isFragment)
      return wraps ? drop('drop_gso') : undefined;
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
