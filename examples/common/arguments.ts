import { isIP } from 'node:net';
import type { Endpoint } from 'quiclb-xdp';

export function parseEndpoint(text: string): Endpoint {
  const [, ipv6, ipv4, port] = /^(?:\[(.+)\]|([^:]+)):(\d+)$/.exec(text) ?? [];
  const address = ipv6 ?? ipv4;
  if (!isIP(address) || Number(port) > 0xffff) {
    throw new Error(`"${text}" is not an address and a port, such as 192.0.2.10:443 or [2001:db8::10]:443`);
  }
  return { address, port: Number(port) };
}

/** Ends the program with the cause and, for the library's errors, the remedy. */
export function fail({ message, remedy }: Error & { remedy?: string }): never {
  console.error(remedy ? `${message}\n${remedy}` : message);
  process.exit(1);
}
