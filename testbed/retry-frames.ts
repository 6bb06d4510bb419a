// Builds and reads UDP frames, with no code in common with the Retry service.
import assert from 'node:assert/strict';
import ipaddr from 'ipaddr.js';
import { addressText } from '../src/config/values/address.js';

interface End {
  mac: string;
  address: string;
  port: number;
}

export interface UdpFrame {
  from: End;
  to: End;
  payload: Buffer;
  vlan?: number;
}

const u16 = (...values: number[]) => Buffer.from(Uint16Array.from(values).buffer).swap16();
const addressBytes = (address: string) => Buffer.from(ipaddr.parse(address).toByteArray());
const macBytes = (mac: string) => Buffer.from(mac.replaceAll(':', ''), 'hex');
const macText = (mac: Buffer) => mac.toString('hex').replace(/..(?!$)/g, '$&:');

function checksum(...parts: Buffer[]): number {
  const octets = Buffer.concat([...parts, Buffer.of(0)]);
  let sum = 0;
  for (let i = 0; i + 1 < octets.length; i += 2) sum += octets.readUInt16BE(i);
  return 0xffff - (sum % 0xffff || 0xffff);
}

export function buildFrame({ from, to, payload, vlan }: UdpFrame): Buffer {
  const addresses = Buffer.concat([addressBytes(from.address), addressBytes(to.address)]);
  const ipv4 = addresses.length === 8;
  const udp = Buffer.concat([u16(from.port, to.port, 8 + payload.length, 0), payload]);
  udp.writeUInt16BE(checksum(addresses, u16(17, udp.length), udp) || 0xffff, 6);
  const fields = ipv4
    ? u16(0x4500, 20 + udp.length, 0, 0x4000, 0x4011, 0)
    : u16(0x6000, 0, udp.length, 0x1140);
  if (ipv4) fields.writeUInt16BE(checksum(fields, addresses), 10);
  const types = u16(...(vlan === undefined ? [] : [0x8100, vlan]), ipv4 ? 0x0800 : 0x86dd);
  return Buffer.concat([macBytes(to.mac), macBytes(from.mac), types, fields, addresses, udp]);
}

/** Fails unless the frame is, checksums and all, what `buildFrame` makes of its fields. */
export function readFrame(frame: Buffer): UdpFrame {
  const vlan = frame.readUInt16BE(12) === 0x8100 ? frame.readUInt16BE(14) : undefined;
  const ip = frame.subarray(vlan === undefined ? 14 : 18);
  const [start, size] = ip[0] >> 4 === 4 ? [12, 4] : [8, 16];
  const udp = ip.subarray(start + 2 * size);
  const end = (i: number) => ({
    mac: macText(frame.subarray(6 - 6 * i, 12 - 6 * i)),
    address: addressText(ip.subarray(start + i * size, start + (i + 1) * size)),
    port: udp.readUInt16BE(2 * i),
  });
  const fields = { from: end(0), to: end(1), payload: udp.subarray(8), vlan };
  assert.equal(frame.toString('hex'), buildFrame(fields).toString('hex'));
  return fields;
}
