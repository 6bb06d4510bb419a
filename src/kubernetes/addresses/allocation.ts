// One round of giving addresses out and taking them back. What it reads may be stale. It is safe all the same, because
// an address is claimed before a status shows it, and is released only after a fresh look at its holder.

import type { V1Service } from '@kubernetes/client-node';
import { familyOf } from '../../config/values/address.js';
import { familiesOf, isOurs } from '../names.js';
import { attempt, Problem } from '../problem.js';
import type { Claim, Claims } from './claims.js';
import { askedAddresses, holderOf, ownedAddresses, publishedAddresses } from './ownership.js';
import type { Pool } from './pool.js';

export interface Assignment {
  /** In the order of the Service's families. */
  readonly addresses: readonly string[];
  readonly problem?: Problem;
}

export class Allocation {
  private readonly holders: Map<string, string>;
  private readonly owned: ReadonlyMap<V1Service, readonly string[]>;
  /** The round goes through the pool only once. */
  private readonly candidates: Record<4 | 6, Iterator<string>>;
  /** Several Services are assigned at once. Of two that ask for one address, the first gets it. */
  private readonly taking = new Map<string, Promise<string>>();
  private asked?: ReadonlySet<string>;

  constructor(
    private readonly oldestFirst: readonly V1Service[],
    private readonly claims: Pick<Claims, 'all' | 'take' | 'release'>,
    private readonly pool: Pool,
  ) {
    this.holders = new Map(claims.all.map(({ address, holder }) => [address, holder]));
    this.owned = ownedAddresses(oldestFirst, this.holders, pool);
    this.candidates = { 4: pool.addresses(4), 6: pool.addresses(6) };
  }

  /** Before `assign`: makes the claims fit the Services. `read` asks the API server itself. */
  async tidy(read: (namespace: string, name: string) => Promise<V1Service | undefined>): Promise<void> {
    for (const [service, addresses] of this.owned)
      for (const address of addresses) await this.claim(address, service);

    const byHolder = new Map(this.oldestFirst.map((service) => [holderOf(service), service]));
    for (const claim of this.claims.all.filter((each) => !isNeeded(each, byHolder.get(each.holder)))) {
      const [namespace, name] = claim.holder.split('/');
      if (name && isNeeded(claim, await read(namespace, name))) continue;
      await this.claims.release(claim);
      this.holders.delete(claim.address);
    }
  }

  /** A Service keeps the address that it has, until it asks for another and can have that. */
  async assign(service: V1Service): Promise<Assignment> {
    const owned = (this.owned.get(service) ?? []).filter(
      (each) => this.holders.get(each) === holderOf(service),
    );
    const { value: asked, problem: misspelt } = attempt(() => askedAddresses(service));
    if (!asked) return { addresses: owned, problem: misspelt };

    const addresses: string[] = [];
    let problem: Problem | undefined;
    for (const family of familiesOf(service)) {
      const [had, wanted] = [owned.find((each) => familyOf(each) === family), asked.get(family)];
      const got = had && had === (wanted ?? had) ? had : await this.find(service, family, wanted);
      if (got instanceof Problem) problem ??= got;
      const address = typeof got === 'string' ? got : had;
      if (address) addresses.push(address);
    }
    return { addresses, problem };
  }

  /** Undefined for a family that the Service can do without. */
  private async find(
    service: V1Service,
    family: 4 | 6,
    wanted?: string,
  ): Promise<string | Problem | undefined> {
    const { pool } = this;
    if (wanted) {
      if (!pool.has(wanted))
        return new Problem('NoAddress', `${wanted} is not in the pool`, `Ask for one in ${pool}.`);
      // The other Service may be in a namespace that this one's readers cannot see, so it is not named.
      const taken = new Problem(
        'NoAddress',
        `another Service has ${wanted}`,
        'Ask for another address, or for none.',
      );
      return (await this.claim(wanted, service)) ? wanted : taken;
    }

    // A controller may have stopped between the claim and the status.
    for (const [address, holder] of this.holders)
      if (holder === holderOf(service) && familyOf(address) === family) return address;
    for (let next; !(next = this.candidates[family].next()).done;)
      if (!this.askedFor.has(next.value) && (await this.claim(next.value, service))) return next.value;

    const isOptional =
      service.spec?.ipFamilyPolicy === 'PreferDualStack' &&
      familiesOf(service).some((each) => pool.hasFamily(each));
    if (isOptional && !pool.hasFamily(family)) return undefined;
    return new Problem(
      'NoAddress',
      `the pool has no free IPv${family} address`,
      "Add a prefix to the controller's --pool.",
    );
  }

  /** These are not given to a Service that would take any. */
  private get askedFor(): ReadonlySet<string> {
    return (this.asked ??= new Set(this.oldestFirst.flatMap(wishesOf)));
  }

  private async claim(address: string, service: V1Service): Promise<boolean> {
    if (!this.holders.has(address)) {
      const taking = this.taking.get(address) ?? this.claims.take(address, holderOf(service));
      this.taking.set(address, taking);
      this.holders.set(address, await taking);
    }
    return this.holders.get(address) === holderOf(service);
  }
}

function wishesOf(service: V1Service): string[] {
  return [...(attempt(() => askedAddresses(service)).value?.values() ?? [])];
}

/** Whether the holder shows the address, or some controller may be about to make it do so. */
function isNeeded({ address, holder }: Claim, service?: V1Service): boolean {
  if (!service || holderOf(service) !== holder || !isOurs(service)) return false;
  const family = familyOf(address);
  const shown = publishedAddresses(service).find((each) => familyOf(each) === family);
  return (
    familiesOf(service).includes(family) &&
    (!shown || shown === address || wishesOf(service).includes(address))
  );
}
