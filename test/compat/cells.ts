// Decides the cells of one server's rows.
import type { Trixie } from '../support/trixie.js';
import { returns, type Client } from './clients.js';
import type { Feature } from './features.js';
import { isPairsFault, type Failures } from './rates.js';
import { newRig, start, type Rig, type Server, type Setup } from './rig.js';
import { trial } from './trial.js';

export type Verdict =
  | 'passed'
  /** Migration to a random CID, which is tried only in the modes that have the search. */
  | 'passed by the search'
  | 'not offered'
  | 'fails without the balancer'
  | 'failed';

export interface Cell {
  verdict: Verdict;
  /** Present once a try has failed. */
  failures?: Failures;
}

const MODES = ['nat', 'l2'] as const;
const WITH_JOIN = ['nat', 'join'] as const;
/** With fewer, no two rates could be told apart. */
export const MIN_TRIES = 6;

export class Cells {
  private readonly rigs = new Map<string, Rig>();

  /**
   * A cell gets `tries` tries, half in each mode. Without that number it gets one in each, and MIN_TRIES in all if
   * either fails. After any failure the control gets as many tries as the balancer had.
   */
  constructor(
    private readonly debian: Trixie,
    private readonly server: Server,
    private readonly tries?: number,
  ) {}

  /** Tries the feature in each mode, each on a server of its own. No later success makes up for a failure. */
  async decide(client: Client, feature: Feature): Promise<Cell> {
    const { action, retry = false } = feature;
    const needsShortIdle = client.keepsConnections && returns(action);
    const lacking = [
      action && !client.actions.includes(action),
      retry && this.server.lacks?.includes('a Retry setting'),
      needsShortIdle && this.server.lacks?.includes('an idle time-out setting'),
    ];
    if (lacking.some(Boolean)) return { verdict: 'not offered' };

    const needsSearch = action === 'migrate' && !this.server.routableCids;

    /** Each mode has a lab of its own, and so has its control. They run side by side. */
    const failuresIn = async (count: number, control = false): Promise<string[]> => {
      const series = (needsSearch || feature.needsJoin ? WITH_JOIN : MODES).map((mode, index) => {
        const setup: Setup = {
          forward: control ? 'none' : mode,
          servers: control ? 1 : 2,
          retry,
          ...(needsSearch && !control && { health: {} }),
          idleSeconds: needsShortIdle ? 3 : 60,
        };
        return this.failures(client, feature, setup, index, count);
      });
      return (await Promise.all(series)).flat();
    };

    const first = await failuresIn(1);
    const tries = this.tries ?? (first.length > 0 ? MIN_TRIES : MODES.length);
    const each = tries / MODES.length;
    const control = (): Promise<string[]> => failuresIn(each, true);
    const [further, early] = await Promise.all([failuresIn(each - 1), first.length > 0 && control()]);
    const balanced = [...first, ...further];
    if (balanced.length === 0) return { verdict: needsSearch ? 'passed by the search' : 'passed' };

    const failures = { tries, balanced, alone: early || (await control()) };
    return { verdict: isPairsFault(failures) ? 'fails without the balancer' : 'failed', failures };
  }

  async close(): Promise<void> {
    await Promise.all([...this.rigs.values()].map(({ net }) => net.close()));
  }

  private async failures(
    client: Client,
    feature: Feature,
    setup: Setup,
    index: number,
    count: number,
  ): Promise<string[]> {
    const rig = await this.rigWith(setup, index);
    const messages: string[] = [];
    for (let done = 0; done < count; done++) {
      await trial(rig, client, feature, rig.backends[index % setup.servers]).catch((error: Error) =>
        messages.push(
          error.message
            .replace(/\d+ milliseconds/, 'a time')
            .replace(/\d+ (out of \d+ )?bytes/, 'some bytes'),
        ),
      );
    }
    return messages;
  }

  private async rigWith(setup: Setup, index: number): Promise<Rig> {
    const key = JSON.stringify([setup, index]);
    const existing = this.rigs.get(key);
    if (existing) return existing;
    const rig = newRig(this.debian, this.server, setup);
    this.rigs.set(key, rig);
    await start(rig);
    return rig;
  }
}
