// The host's resolver settings: resolv.conf(5) and hosts(5).

import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { canonicalAddress } from '../../config/values/address.js';

export interface ResolverSettings {
  readonly nameservers: readonly string[];
  readonly search: readonly string[];
  /** A name with fewer dots is tried in the search domains first. */
  readonly ndots: number;
  /** For one question to one name server. */
  readonly timeoutMs: number;
  readonly attempts: number;
  /** Addresses by name in lower case. */
  readonly hosts: ReadonlyMap<string, readonly string[]>;
}

const MAX_NAMESERVERS = 3;

/** Read afresh for each lookup, as DHCP clients and container runtimes rewrite them. */
export function hostResolverSettings(): ResolverSettings {
  return parseResolverSettings(
    readIfPresent('/etc/resolv.conf'),
    readIfPresent('/etc/hosts'),
    hostname(),
    process.env,
  );
}

/** The defaults and bounds are glibc's. */
export function parseResolverSettings(
  resolvConf: string,
  hostsFile: string,
  hostName = '',
  { LOCALDOMAIN, RES_OPTIONS }: NodeJS.ProcessEnv = {},
): ResolverSettings {
  // The last `search` and the last of each option hold, so the host's own domain is only a default.
  const lines = wordsByLine(
    [
      `search ${hostName.split('.').slice(1).join('.')}`,
      resolvConf,
      LOCALDOMAIN === undefined ? '' : `search ${LOCALDOMAIN}`,
      `options ${RES_OPTIONS ?? ''}`,
    ].join('\n'),
  );
  const after = (...keywords: string[]): string[][] =>
    lines.filter(([keyword]) => keywords.includes(keyword)).map((words) => words.slice(1));
  const options = after('options').flat();
  const option = (name: string, usual: number, least: number, most: number): number => {
    const given = options.findLast((each) => new RegExp(`^${name}:\\d+$`).test(each));
    return given ? Math.max(least, Math.min(most, Number(given.split(':')[1]))) : usual;
  };
  const nameservers = after('nameserver').flatMap(([address = '']) => (isIP(address) ? address : []));

  const hosts = new Map<string, string[]>();
  for (const [text = '', ...names] of wordsByLine(hostsFile.toLowerCase())) {
    const address = canonicalAddress(text);
    if (address) for (const name of names) hosts.set(name, [...(hosts.get(name) ?? []), address]);
  }
  return {
    nameservers: nameservers.length > 0 ? nameservers.slice(0, MAX_NAMESERVERS) : ['127.0.0.1'],
    search: (after('search', 'domain').at(-1) ?? []).map(withoutRoot).filter((domain) => domain !== ''),
    ndots: option('ndots', 1, 0, 15),
    timeoutMs: 1000 * option('timeout', 5, 1, 30),
    attempts: option('attempts', 2, 1, 5),
    hosts,
  };
}

/** The full names to try, in order. A final dot says that the name is full already. */
export function namesToTry(name: string, { search, ndots }: ResolverSettings): string[] {
  if (name.endsWith('.')) return [withoutRoot(name)];
  const searched = search.map((domain) => `${name}.${domain}`).filter((each) => each.length <= 253);
  return name.split('.').length > ndots ? [name, ...searched] : [...searched, name];
}

export function withoutRoot(name: string): string {
  return name.replace(/\.$/, '').toLowerCase();
}

function wordsByLine(text: string): string[][] {
  return text.split('\n').map((line) =>
    line
      .replace(/[#;].*/, '')
      .trim()
      .split(/\s+/),
  );
}

function readIfPresent(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
