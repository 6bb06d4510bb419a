// The new headers of each way of forwarding.
import assert from 'node:assert/strict';
import { addressText, familyOf, networkAddress } from '../../src/config/values/address.js';
import { PROTOCOL } from '../../testbed/frames.js';
import type { Backend, Pool } from './services.js';
import { EMPTY, freshIp, headerLength, isV6, readIp, writeIp, writeUdp } from './wire.js';
import type { IcmpError, Ip, Tuple, Udp } from './wire.js';

export function proxyHeader({ source, destination, sourcePort, destinationPort }: Tuple): Buffer {
  const addresses = `${addressText(source)} ${addressText(destination)}`;
  return Buffer.from(`PROXY QUICV${isV6(source) ? 6 : 4} ${addresses} ${sourcePort} ${destinationPort}\r\n`);
}

/** A checksum that was wrong stays as wrong, so that the receiver still discards the datagram. */
export function readdressed(udp: Udp, tuple: Tuple, prefix = EMPTY): Udp {
  const { source, sourcePort, destination, destinationPort } = tuple;
  const sameFamily = isV6(source) === isV6(udp.source);
  let { damage } = udp;
  if (damage === 'absent') damage = sameFamily && !isV6(source) ? 'absent' : 0;
  else if (prefix.length % 2) damage = (damage * 256) % 0xffff;
  return {
    source,
    sourcePort,
    destination,
    destinationPort,
    trafficClass: udp.trafficClass,
    ttl: udp.ttl - 1,
    label: sameFamily ? udp.label : freshIp(source, destination).label,
    payload: Buffer.concat([prefix, udp.payload]),
    damage,
  };
}

export function tooBig(v6: boolean, mtu: number): IcmpError {
  return v6 ? { type: 2, code: 0, mtu } : { type: 3, code: 4, mtu };
}

export function isTooBig({ type, code }: IcmpError, from: Buffer): boolean {
  return isV6(from) ? type === 2 : type === 3 && code === 4;
}

/** RFC 7915, for the errors that a UDP sender acts on. */
export function translatedError(error: IcmpError, from: Buffer, to: Buffer): IcmpError | undefined {
  const { type, code, mtu } = error;
  if (isTooBig(error, from)) {
    const room = mtu - headerLength(from);
    return room >= 8 + 1200 && mtu + 40 <= 0xffff ? tooBig(isV6(to), room + headerLength(to)) : undefined;
  }
  if (isV6(from) === isV6(to)) return error;
  if (type === (isV6(from) ? 3 : 11)) return { type: isV6(to) ? 3 : 11, code, mtu: 0 };
  if (isV6(from)) return type === 1 ? { type: 3, code: code === 4 ? 3 : 1, mtu: 0 } : undefined;
  return type === 3 ? { type: 1, code: code === 3 ? 4 : 3, mtu: 0 } : undefined;
}

/** The parts of an outer header that the balancer's secret chooses for each flow. */
export interface Entropy {
  source: Buffer;
  label: number;
  port: number;
}

/** Takes them from a packet that the kernel has wrapped, if the rules allow them. */
export function adoptEntropy({ service }: Pool, { address, server, path }: Backend, sent: Buffer): Entropy {
  const { source, label } = readIp(sent, isV6(address));
  const prefix = service.tunnel.sources.find((each) => familyOf(each.address) === familyOf(server.address));
  const network = prefix ? networkAddress(addressText(source), prefix.length) : addressText(source);
  assert.equal(network, prefix?.address ?? path!.source, 'the outer source');
  const port = sent.readUInt16BE(headerLength(address));
  if (service.forward === 'gue') assert.ok(port >= 49152, `port ${port} is not of the dynamic range`);
  return { source, port, label: isV6(address) ? label : freshIp(source, address).label };
}

export interface Cargo {
  packet: Buffer;
  trafficClass: number;
  /** That of the inner checksum, from which the balancer derives the outer one. */
  damage: number;
}

export function wrapped({ service }: Pool, { address }: Backend, entropy: Entropy, cargo: Cargo): Buffer {
  const { packet, trafficClass, damage } = cargo;
  const outer: Ip = { ...freshIp(entropy.source, address), label: entropy.label, trafficClass };
  if (service.forward === 'ipip')
    return writeIp(outer, packet[0] >> 4 === 6 ? PROTOCOL.ipv6 : PROTOCOL.ipip, packet);
  const ports = { sourcePort: entropy.port, destinationPort: service.tunnel.port };
  return writeUdp({ ...outer, ...ports, payload: packet, damage: isV6(address) ? damage : 'absent' });
}
