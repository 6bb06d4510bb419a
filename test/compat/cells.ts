// Decides the cells of one server's rows.
import type { Trixie } from '../support/trixie.js';
import { returns, type Client } from './clients.js';
import type { Feature } from './features.js';
import { Lab, type Setup } from './lab.js';
import type { Server } from './servers.js';
import { trial } from './trial.js';

export type Verdict =
  | 'passed'
  /** Migration to a random CID: lost with two servers, but not if the balancer has only one to choose. */
  | 'passed with one server'
  | 'not offered'
  | 'fails without the balancer'
  | 'failed';

export interface Cell {
  verdict: Verdict;
  reason?: string;
}

const MODES = ['nat', 'l2'] as const;
const CONTROL_TRIES = 10;

const kindOf = (reason?: string): string | undefined => reason?.replace(/\d+ milliseconds/, 'a time');

export class Cells {
  private readonly labs = new Map<string, Lab>();

  constructor(
    private readonly debian: Trixie,
    private readonly server: Server,
  ) {}

  /** Tries the feature in each mode, each on a server of its own. No failure gets a second try. */
  async decide(client: Client, feature: Feature): Promise<Cell> {
    const { action, retry = false } = feature;
    if (action && !client.actions.includes(action)) return { verdict: 'not offered' };
    const idleSeconds = client.keepsConnections && returns(action) ? 3 : 60;

    let cell: Cell = { verdict: 'passed' };
    for (const [home, forward] of MODES.entries()) {
      const setup: Setup = { forward, servers: 2, retry, idleSeconds };
      let reason = await this.failure(client, feature, setup, home);
      if (reason !== undefined && action === 'migrate' && !this.server.routableCids) {
        cell = { verdict: 'passed with one server', reason: `with two: ${reason}` };
        reason = await this.failure(client, feature, { ...setup, servers: 1 });
      }
      if (reason === undefined) continue;
      // Another kind of failure is no excuse.
      return (await this.failsAlone(client, feature, setup, reason))
        ? { verdict: 'fails without the balancer', reason }
        : { verdict: 'failed', reason: `with ${forward}: ${reason}` };
    }
    return cell;
  }

  async close(): Promise<void> {
    await Promise.all([...this.labs.values()].map(({ net }) => net.close()));
  }

  /** Some faults of a pair depend on timing, so it gets several chances to show the same one. */
  private async failsAlone(client: Client, feature: Feature, setup: Setup, reason: string): Promise<boolean> {
    for (let tries = 0; tries < CONTROL_TRIES; tries++) {
      const alone = await this.failure(client, feature, { ...setup, forward: 'none', servers: 1 });
      if (kindOf(alone) === kindOf(reason)) return true;
    }
    return false;
  }

  private async failure(
    client: Client,
    feature: Feature,
    setup: Setup,
    home = 0,
  ): Promise<string | undefined> {
    const lab = await this.labWith(setup);
    try {
      await trial(lab, client, feature, lab.backends[home]);
      return undefined;
    } catch (error) {
      return (error as Error).message;
    }
  }

  private async labWith(setup: Setup): Promise<Lab> {
    const key = JSON.stringify(setup);
    const existing = this.labs.get(key);
    if (existing) return existing;
    const lab = new Lab(this.debian, this.server, setup);
    this.labs.set(key, lab);
    await lab.start();
    return lab;
  }
}
