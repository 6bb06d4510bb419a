// IP addresses as the kernel takes and gives them.
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';

export const AF_INET = 2;
export const AF_INET6 = 10;

export function isIpFamily(family: number): boolean {
  return family === AF_INET || family === AF_INET6;
}

export function packAddress(address: string): { family: number; bytes: Buffer } {
  // ipaddr.js alone would take "1" and "0x7f.1" for addresses.
  if (!isIP(address)) throw new TypeError(`${JSON.stringify(address)} is not an IP address.`);
  const bytes = Buffer.from(ipaddr.parse(address).toByteArray());
  return { family: bytes.length === 4 ? AF_INET : AF_INET6, bytes };
}

/** The canonical text of RFC 5952. */
export function addressText(bytes: Buffer): string {
  return bytes.length === 4 ? bytes.join('.') : new ipaddr.IPv6([...bytes]).toRFC5952String();
}
