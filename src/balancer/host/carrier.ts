// A card may reset its link to take an XDP program, and then needs seconds to negotiate it again.

import { setTimeout as sleep } from 'node:timers/promises';
import { hasCarrier, listLinks, type Link } from '../../kernel/netlink/links.js';
import { factsOf, type Card } from './drivers.js';

const PATIENCE_MS = 30_000;
const POLL_MS = 100;

/** What to say before these cards get their first native program. */
export function resetWarnings(
  cards: readonly Pick<Card, 'name' | 'kind' | 'running' | 'driver'>[],
): string[] {
  return cards
    .filter(
      (card) =>
        card.kind === undefined && card.driver !== undefined && card.running && !factsOf(card).keepsLink,
    )
    .map(
      ({ name }) =>
        `${name} may lose its link for some seconds, as its driver sets up native XDP. This command waits for it.`,
    );
}

/** Notes which of some interfaces have carrier, to wait for it later. */
export class CarrierWatch {
  private links: readonly Link[];

  constructor(ifindexes: readonly number[]) {
    this.links = listLinks().filter(({ index, running }) => running && ifindexes.includes(index));
  }

  /** Resolves once all have it again, with a warning for each that has not in time. */
  async regained(patienceMs = PATIENCE_MS): Promise<string[]> {
    const deadline = performance.now() + patienceMs;
    while (this.lost().length > 0 && performance.now() < deadline) await sleep(POLL_MS);
    const lost = this.lost();
    this.links = this.links.filter(({ index }) => !lost.some((link) => link.index === index));
    return lost.map(
      ({ name }) =>
        `${name} has not got its link back in ${patienceMs / 1000} s, and forwards nothing until it does. ` +
        'See dmesg and the port of the switch, or try --mode generic.',
    );
  }

  get isIntact(): boolean {
    return this.lost().length === 0;
  }

  private lost(): Link[] {
    // `running` follows the carrier up to a second late, in either direction.
    return listLinks().filter(
      ({ index, up, running }) =>
        up && this.links.some((link) => link.index === index) && !(running && hasCarrier(index)),
    );
  }
}
