// The service's `allow`, `deny` and `limit` hold for a pretended client too, and their drops are no server's fault.

import { setTimeout as sleep } from 'node:timers/promises';
import { translates, type Service } from '../../config/model.js';
import { allows } from '../../config/values/access-verdict.js';
import { Untried } from './checks.js';

/** Timers and the kernel's ticks are both a little off. */
const SLACK = 1.25;

export class AccessRules {
  private readonly verdicts = new Map<string, boolean>();
  private readonly nextTurns = new Map<Service, Promise<void>>();

  /** Waits until the service would take another connection from this client. */
  async admit(service: Service, client: string): Promise<void> {
    const { name, access, limit } = service;
    const key = `${client} ${name}`;
    if (!this.verdicts.has(key)) this.verdicts.set(key, !access || allows(access, client));
    if (!this.verdicts.get(key)) {
      const remedy = translates(service.forward) ? 'name one that they allow with --client' : 'allow it';
      throw new Untried(`the access rules deny a client at ${client}; ${remedy}`);
    }
    if (!limit) return;
    // Each pause begins when the turn before it does, so that a stall of this process lets no two go together.
    const turn = this.nextTurns.get(service) ?? Promise.resolve();
    this.nextTurns.set(
      service,
      turn.then(() => sleep((SLACK * 1000) / limit.newPerSource)),
    );
    await turn;
  }
}
