import { lookup } from 'node:dns/promises';
import { canonicalAddress } from '../values/address.js';
import { LIMITS } from '../limits.js';
import { grouped, quote } from '../values/text.js';
import { BadValue } from '../values/readers.js';

/** Gives a name's addresses, or rejects. */
export type Resolver = (name: string) => Promise<string[]>;

export const systemResolver: Resolver = async (name) =>
  (await lookup(name, { all: true })).map((each) => each.address);

/** Looks each host name up once. */
export class Hosts {
  private readonly answers = new Map<string, Promise<string[]>>();

  constructor(private readonly resolver: Resolver) {}

  /** Sorted, so that the resolver's rotation does not change the configuration. */
  async addressesOf(host: string): Promise<string[]> {
    const literal = canonicalAddress(host);
    if (literal) return [literal];
    if (host.length > 253 || !/^[\p{L}\p{N}_.-]+$/u.test(host) || /^[\d.]+$/.test(host)) {
      throw new BadValue(
        `${quote(host)} is neither an IP address nor a host name`,
        'Write it as in 192.0.2.1:443.',
      );
    }
    if (!this.answers.has(host)) {
      if (this.answers.size >= LIMITS.hostNames) {
        throw new BadValue(
          `there are more than the limit of ${grouped(LIMITS.hostNames)} host names`,
          'Write addresses.',
        );
      }
      this.answers.set(
        host,
        this.resolver(host).catch(() => []),
      );
    }
    const addresses = ((await this.answers.get(host)) ?? []).flatMap(
      (address) => canonicalAddress(address) ?? [],
    );
    if (addresses.length > 0) return [...new Set(addresses)].sort();
    throw new BadValue(`the host ${quote(host)} was not found`, 'Correct the name, or write its address.');
  }
}
