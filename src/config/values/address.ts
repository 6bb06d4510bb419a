import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';

/** What comes before an IPv4 address in ::ffff:a.b.c.d. */
export const IPV4_MAPPED_PREFIX = Buffer.from('00000000000000000000ffff', 'hex');
export const IPV4_MAPPED_BITS = 96;

export function familyOf(address: string): 4 | 6 {
  return address.includes(':') ? 6 : 4;
}

/** The 16 octets of a valid address, with IPv4 as ::ffff:a.b.c.d. */
export function addressBytes(address: string): Buffer {
  if (familyOf(address) === 6) return Buffer.from(ipv6Digits(address.split('%')[0]), 'hex');
  const bytes = Buffer.allocUnsafe(16);
  bytes.set(IPV4_MAPPED_PREFIX);
  address.split('.').forEach((part, index) => (bytes[12 + index] = Number(part)));
  return bytes;
}

/** The canonical text of 16 octets (or 4). IPv4-mapped addresses come out as IPv4. */
export function addressText(bytes: Uint8Array): string {
  if (bytes.length === 4) return bytes.join('.');
  if (IPV4_MAPPED_PREFIX.equals(bytes.subarray(0, 12))) return bytes.subarray(12).join('.');
  return new ipaddr.IPv6([...bytes]).toRFC5952String();
}

/** Undefined for anything but a plain address: no zone, and no octal or short forms of IPv4. */
export function canonicalAddress(text: string): string | undefined {
  const family = text.length > 45 || text.includes('%') ? 0 : isIP(text);
  if (family === 0) return undefined;
  return family === 4 ? text : addressText(addressBytes(text));
}

export function formatEndpoint({
  address,
  port,
  lastPort,
}: {
  address: string;
  port?: number;
  lastPort?: number;
}): string {
  if (port === undefined) return address;
  const ports = lastPort === undefined ? port : `${port}-${lastPort}`;
  return familyOf(address) === 6 ? `[${address}]:${ports}` : `${address}:${ports}`;
}

/** The length of the prefix that holds this address alone. */
export function addressBits(address: string): number {
  return familyOf(address) === 4 ? 32 : 128;
}

export function formatPrefix({ address, length }: { address: string; length: number }): string {
  return `${address}/${length}`;
}

/** Splits "host", "host:port", "[host]:port" or a bare IPv6 address, and checks neither part. */
export function splitEndpoint(text: string): { host: string; port?: string } {
  const match = /^\[([^\]]*)\](?::(.*))?$/s.exec(text) ?? /^([^:]*):([^:]*)$/.exec(text);
  return match ? { host: match[1].trim(), port: match[2]?.trim() } : { host: text };
}

export function isWildcard(address: string): boolean {
  return address === '0.0.0.0' || address === '::';
}

export function isLoopback(address: string): boolean {
  return address.startsWith('127.') || address === '::1';
}

/** In fe80::/10. */
export function isIpv6LinkLocal(address: string): boolean {
  return /^fe[89ab].:/.test(address);
}

/** Multicast, or IPv4's broadcast address. */
export function isGroupAddress(address: string): boolean {
  return /^(22[4-9]\.|23\d\.|ff[0-9a-f]{2}:|255\.255\.255\.255$)/.test(address);
}

/** The first address of the prefix that holds `address`. */
export function networkAddress(address: string, prefixLength: number): string {
  const keptBits = prefixLength + (familyOf(address) === 4 ? IPV4_MAPPED_BITS : 0);
  const mask = (index: number): number => 0xff00 >> Math.min(8, Math.max(0, keptBits - 8 * index));
  return addressText(addressBytes(address).map((octet, index) => octet & mask(index)));
}

/** In hex. */
export const OCTETS = Array.from({ length: 256 }, (_, octet) => octet.toString(16).padStart(2, '0'));

export function ipv4Digits(address: string): string {
  const [a, b, c, d] = address.split('.');
  return OCTETS[Number(a)] + OCTETS[Number(b)] + OCTETS[Number(c)] + OCTETS[Number(d)];
}

/** Of a valid address, in hex. ipaddr.js would take seconds for a long list. */
export function ipv6Digits(address: string): string {
  const [head, tail = ''] = address
    .toLowerCase()
    .split('::')
    .map((half) =>
      (half === '' ? [] : half.split(':'))
        .map((group) => (group.includes('.') ? ipv4Digits(group) : group.padStart(4, '0')))
        .join(''),
    );
  return head + tail.padStart(32 - head.length, '0');
}
