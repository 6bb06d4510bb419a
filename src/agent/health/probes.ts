// Sends probes to the servers, and knows which were answered (see bpf/probe.h).

import { randomInt } from 'node:crypto';
import type { Balancer } from '../../balancer/balancer.js';
import { findCarriers } from '../../balancer/carriers.js';
import type { LiveStruct } from '../../balancer/live-struct.js';
import { enumerator } from '../../balancer/objects.js';
import { ifindexesOf } from '../../balancer/swap.js';
import type { PlacedServer, PlacedService } from '../../compile/slots.js';
import { decodeHop } from '../../compile/topology.js';
import { addressText, familyOf, isWildcard } from '../../config/address.js';
import { listAddresses } from '../../kernel/addresses.js';
import { listLinks } from '../../kernel/links.js';
import { PolledSocket } from '../../kernel/udp.js';
import { formatProxyHeader } from '../../quic/proxy-header.js';
import type { Injector } from '../injector.js';
import { answeredCid, probeFrame, probePacket } from './packet.js';
import type { Prober, Subject } from './schedule.js';
import { Sources } from './sources.js';

// A probe for a host that is off waits on its neighbour entry for seconds, charged to the socket.
// With the default buffer, a few dozen such hosts would hold up the probes of all the others.
const SOCKET_BUFFER = 64 << 20;
const ANSWERS_PER_TURN = 32_768;
const HOST_SURVEY_MS = 2000;

export interface Target extends Subject, PlacedServer {
  readonly placed: PlacedService;
  readonly state: LiveStruct;
  readonly record: LiveStruct;
}

/** Sends one probe, as `Prober.send` does. Text in its place says why there is no way to. */
type Way = ((packet: Buffer) => boolean) | string;

interface HostView {
  readonly sources: Sources;
  /** By link slot. */
  readonly macs: ReadonlyMap<number, Buffer | undefined>;
}

export class Probes implements Prober<Target> {
  private readonly socket = PolledSocket.open(SOCKET_BUFFER);
  private readonly version = enumerator('probe', 'PROBE_VERSION');
  private host?: HostView;
  private surveyAt = 0;

  constructor(
    private balancer: Balancer,
    private readonly injector: Pick<Injector, 'serves' | 'inject'>,
    private readonly onUnable: (target: Target, reason: string) => void,
  ) {}

  use(balancer: Balancer): void {
    this.balancer = balancer;
    this.host = undefined;
    balancer.runtime.set('probe_port', this.socket.port);
  }

  close(): void {
    const { runtime } = this.balancer;
    // It may be a newer agent's by now.
    if (runtime.get('probe_port') === this.socket.port) runtime.set('probe_port', 0);
    this.socket.close();
  }

  /** Records the answers that reached the socket, as the kernel does those that reach it first. */
  collect(): void {
    const slots = this.balancer.map('server_states').maxEntries;
    for (let count = 0, datagram; count < ANSWERS_PER_TURN && (datagram = this.socket.receive()); count++) {
      const cid = answeredCid(datagram);
      const state = cid && this.balancer.serverState(Number(cid & 0xffffn) % slots);
      if (state && state.getBig('probe_sent') === cid) state.set('probe_answered', cid);
    }
  }

  isAnswered({ state }: Target): boolean {
    return state.getBig('probe_answered') === state.getBig('probe_sent');
  }

  send(target: Target): boolean {
    const way = this.wayTo(target);
    if (typeof way === 'string') {
      this.onUnable(target, way);
      return false;
    }
    const cid = (BigInt(randomInt(1, 2 ** 48)) << 16n) | BigInt(target.slot);
    target.state.set('probe_sent', cid);
    return way(probePacket(this.version, cid));
  }

  private wayTo(target: Target): Way {
    // With no next hop, the probe is lost, as clients' packets are.
    if (target.record.get('mtu') === 0) return () => true;
    const { forward } = target.placed.service;
    return forward === 'nat' || forward === 'dnat' ? this.bySocket(target) : this.byTap(target);
  }

  private bySocket({ server, placed: { service }, record }: Target): Way {
    const listen =
      service.listen.find(({ address }) => familyOf(address) === familyOf(server.address)) ??
      service.listen[0];
    const destination = this.socket.destination(server.address, server.port ?? listen.port);
    if (!destination) return 'this kernel has no IPv6';
    const send = (datagram: Buffer): boolean => this.socket.send(datagram, destination) !== 'busy';
    if (!service.proxyProtocol) return send;

    const source = sourceOf(record);
    const fits = familyOf(listen.address) === familyOf(source) && !isWildcard(listen.address);
    const header = formatProxyHeader({
      client: { address: source, port: this.socket.port },
      service: fits ? listen : { address: source, port: listen.port },
    });
    return (packet) => send(Buffer.concat([header, packet]));
  }

  private byTap({ placed: { service }, record }: Target): Way {
    const { sources, macs } = this.hostView();
    const { linkSlot } = decodeHop(record.octets('hop'));
    const mac = macs.get(linkSlot);
    if (!mac) return () => true;
    if (!this.injector.serves(linkSlot)) return 'there is no tap device to send probes through';
    if (service.listen.every(({ address }) => isWildcard(address)))
      return '"listen" does not name the address at which they serve';
    const ends = sources.choose(service, sourceOf(record));
    if (!ends) return "this host has no address of its own in the family of the service's";

    const client = { address: ends.source, port: this.socket.port };
    return (packet) => this.injector.inject(linkSlot, probeFrame(mac, client, ends.service, packet));
  }

  private hostView(): HostView {
    if (this.host && performance.now() < this.surveyAt) return this.host;
    this.surveyAt = performance.now() + HOST_SURVEY_MS;
    const { config, links } = this.balancer;
    const devices = listLinks();
    const carriers = findCarriers(devices, ifindexesOf(links));
    const local = listAddresses()
      .filter(({ scope, tentative }) => (scope === 'global' || scope === 'site') && !tentative)
      .sort((a, b) => Number(carriers.has(b.ifindex)) - Number(carriers.has(a.ifindex)))
      .map(({ address }) => address);
    const macOf = (ifindex: number): Buffer | undefined =>
      devices.find(({ index }) => index === ifindex)?.mac;
    return (this.host = {
      sources: new Sources(config, local),
      macs: new Map(links.map(({ slot, ifindex }) => [slot, macOf(ifindex)])),
    });
  }
}

function sourceOf(record: LiveStruct): string {
  return addressText(record.octets('source').subarray(0, 16));
}
