// Readers for the names that are looked up: a server's "address", "srv" and the host of "metrics".

import { canonicalAddress, splitEndpoint } from './address.js';
import { quote } from './text.js';
import { asHostName, readText } from './tls-names.js';
import { BadValue, readPort, readServerAddress } from './readers.js';

export type ServerHost = { address: string; port?: number } | { domain: string; port?: number };

/** A name that is safe to look up. A final dot is kept, as it turns the search list off. */
export function asDomain(text: string): string | undefined {
  const name = /[%@\s]/.test(text) ? undefined : asHostName(text);
  // A mistyped IPv4 address must not pass for a name.
  if (name === undefined || /^\d+\.\d+\.|(^|\.)\d+$/.test(name)) return undefined;
  // Nor must a key in the wrong field, which would be printed and sent to the name servers.
  if (/^(0x)?[0-9a-f-]{24,}$/.test(name)) return undefined;
  return text.endsWith('.') ? `${name}.` : name;
}

export function readServerHost(value: unknown): ServerHost {
  const text = typeof value === 'string' && value.length < 300 ? value.trim().normalize('NFKC') : '';
  if (text.includes('://'))
    throw new BadValue('this is a URL', 'Write only the host and port, as in "web.example.com:443".');
  const { host, port } = splitEndpoint(text);
  const domain = text.startsWith('[') || canonicalAddress(host) ? undefined : asDomain(host);
  if (domain?.startsWith('_') && /\._(udp|tcp)\./.test(domain))
    throw new BadValue(`${quote(domain)} is the name of SRV records`, 'Write "srv" in place of "address".');
  if (domain) return port === undefined ? { domain } : { domain, port: readPort(port) };
  if (text === '' || text.startsWith('[') || /^[\d.]*$|:/.test(host)) return readServerAddress(value);
  throw new BadValue(
    `${quote(host)} is neither an IP address nor a host name`,
    'Write it as in "192.0.2.21:443", "[2001:db8::21]:443" or "web.example.com:443".',
  );
}

export function readSrvName(value: unknown): string {
  const example = '_https._udp.web.example.com';
  const domain = asDomain(readText(value, example).slice(0, 300));
  if (domain) return domain;
  throw new BadValue('this is not a name in DNS', `Write it as in "${example}". The records give the ports.`);
}
