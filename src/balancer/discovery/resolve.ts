// From a lookup to the addresses and ports that its records name. It is all of them, or a failure.

import type { Answer, SrvAnswer, StringAnswer } from 'dns-packet';
import { canonicalAddress, familyOf, isLoopback } from '../../config/values/address.js';
import { LIMITS } from '../../config/limits.js';
import type { Lookup, Target } from '../../config/model.js';
import { grouped, quote } from '../../config/values/text.js';
import { LookupFailure, type Ask } from './question.js';
import { namesToTry, withoutRoot, type ResolverSettings } from './resolver-settings.js';

export interface Resolution {
  /** Never empty. */
  readonly targets: readonly Target[];
  /** The least of all the records that led to them. */
  readonly ttlSeconds: number;
}

type Family = 4 | 6;

const TYPES = { 4: 'A', 6: 'AAAA' } as const;
const HOSTS_FILE_TTL_SECONDS = 5;
const MAX_ALIASES = 16;
const TARGETS_AT_ONCE = 4;

/** Throws LookupFailure. `families` are those that the service can use. */
export async function resolve(
  lookup: Lookup,
  families: readonly Family[],
  settings: ResolverSettings,
  ask: Ask,
): Promise<Resolution> {
  const search = new Search(lookup, families, settings, ask);
  const targets = await search.run();
  if (targets.length === 0) throw new LookupFailure('the name has no records, or none with an address');
  requireFewEnough(targets);
  return { targets, ttlSeconds: search.ttlSeconds };
}

function requireFewEnough({ length }: readonly unknown[]): void {
  if (length > LIMITS.serversOfName)
    throw new LookupFailure(`the answer has more than the limit of ${grouped(LIMITS.serversOfName)} servers`);
}

class Search {
  ttlSeconds = Infinity;

  constructor(
    private readonly lookup: Lookup,
    private readonly families: readonly Family[],
    private readonly settings: ResolverSettings,
    private readonly ask: Ask,
  ) {}

  async run(): Promise<Target[]> {
    const { type, domain, port } = this.lookup;
    const at = (address: string): Target => ({ address, ...(port !== undefined && { port }) });
    const listed = type === 'host' && this.fromHostsFile(domain);
    if (listed) return listed.map(at);
    // Only "no such records" leads on to the next name. After a failure, that could be another site's servers.
    for (const name of namesToTry(domain, this.settings)) {
      const targets = type === 'srv' ? await this.services(name) : (await this.addresses(name))?.map(at);
      if (targets) return targets;
    }
    return [];
  }

  private fromHostsFile(name: string): string[] | undefined {
    const listed = this.settings.hosts.get(withoutRoot(name)) ?? [];
    const usable = listed.filter((address) => this.families.includes(familyOf(address)));
    if (usable.length === 0) return undefined;
    this.ttlSeconds = Math.min(this.ttlSeconds, HOSTS_FILE_TTL_SECONDS);
    return usable;
  }

  /** Undefined if the name has no such records. */
  private async services(name: string): Promise<Target[] | undefined> {
    const { answers, additionals } = await this.ask(name, 'SRV');
    const records = this.recordsOf<SrvAnswer>(name, 'SRV', answers).map(({ data }) => data);
    if (records.length === 0) return undefined;
    requireFewEnough(records);

    // The target "." says that there is no such service.
    const hosts = [...new Set(records.map(({ target }) => withoutRoot(target)))].filter(
      (host) => host !== '',
    );
    const addressesOf = new Map<string, string[]>();
    await eachAtOnce(hosts, TARGETS_AT_ONCE, async (host) => {
      addressesOf.set(
        host,
        this.fromHostsFile(host) ?? this.enclosed(host, additionals) ?? (await this.addresses(host)) ?? [],
      );
    });
    return records.flatMap(({ target, port, priority = 0, weight = 0 }) =>
      (addressesOf.get(withoutRoot(target)) ?? []).map((address) => ({ address, port, priority, weight })),
    );
  }

  /** A resolver encloses what it happens to have cached, so a family that is missing may not have gone. */
  private enclosed(host: string, additionals: readonly Answer[]): string[] | undefined {
    const found = this.families.map((family) => this.addressesIn(host, family, additionals));
    const isPartial = this.families.some(
      (family, index) => found[index].length === 0 && this.hasServersOf(family),
    );
    return isPartial || found.flat().length === 0 ? undefined : found.flat();
  }

  /** Undefined if the name has no such records. */
  private async addresses(name: string): Promise<string[] | undefined> {
    const outcomes = await Promise.allSettled(
      this.families.map(async (family) =>
        this.addressesIn(name, family, (await this.ask(name, TYPES[family])).answers),
      ),
    );
    const found = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : []));
    // Some name servers fail every question for the family that a name lacks. That loses no server.
    outcomes.forEach((outcome, index) => {
      if (outcome.status === 'rejected' && (found.length === 0 || this.hasServersOf(this.families[index])))
        throw outcome.reason;
    });
    return found.length > 0 ? found : undefined;
  }

  private hasServersOf(family: Family): boolean {
    return this.lookup.found?.members.some(({ address }) => familyOf(address) === family) ?? false;
  }

  private addressesIn(name: string, family: Family, section: readonly Answer[]): string[] {
    const records = this.recordsOf<StringAnswer>(name, TYPES[family], section);
    const addresses = records.flatMap(({ data }) => canonicalAddress(data) ?? []);
    // Whoever writes the records must not be able to open this host's private ports to the world.
    if (addresses.some(isLoopback))
      throw new LookupFailure(`${quote(name)} has a loopback address, which only /etc/hosts may give`);
    return addresses;
  }

  /** Follows aliases, and passes over records of any other name. */
  private recordsOf<T extends Answer>(name: string, type: T['type'], section: readonly Answer[]): T[] {
    const chain: Answer[] = [];
    for (let owner = name; chain.length <= MAX_ALIASES;) {
      const own = section.filter((record) => withoutRoot(record.name) === owner);
      const alias = own.find((record): record is StringAnswer => record.type === 'CNAME');
      if (alias) {
        chain.push(alias);
        owner = withoutRoot(alias.data);
        continue;
      }
      const records = own.filter((record): record is T => record.type === type);
      for (const { ttl = 0 } of (records.length > 0 ? [...chain, ...records] : []) as StringAnswer[])
        this.ttlSeconds = Math.min(this.ttlSeconds, ttl);
      return records;
    }
    throw new LookupFailure(`the aliases of ${quote(name)} go round in a loop`);
  }
}

/** Runs `work` on every item, `width` at a time. */
async function eachAtOnce<T>(
  items: readonly T[],
  width: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items.values();
  const worker = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  await Promise.all(Array.from({ length: width }, worker));
}
