// What the clients saw, and the verdict on it. Nothing here asks the balancer anything.
import type { Protocol } from '../../src/config/model.js';
import type { Mark, Packet } from './wire.js';

/** Seconds on a clock that only goes forward. */
export const now = (): number => performance.now() / 1000;

export interface Span {
  readonly from: number;
  readonly to: number;
}

/** One connection, from its client's point of view. */
export interface Visit {
  readonly workload: string;
  readonly protocol: Protocol;
  /** The program or library, and where it dialled from. */
  readonly client: string;
  /** Absent if it could not even open a socket. */
  readonly mark?: Mark;
  /** Its link loses packets. */
  readonly lossy: boolean;
  readonly began: number;
  readonly ended: number;
  /** When the first response came. Absent if none did, or if the client cannot tell. */
  readonly answered?: number;
  /** The name that the server put in its response. */
  readonly server?: string;
  /** The client had to send a packet of its first round trips again. */
  readonly resent?: boolean;
  /** The client's own log shows that the server had all that it sent, and that it left its request unfinished. */
  readonly stalledItself?: boolean;
  readonly failure?: string;
}

/** A connection that failed or resent, with its packets as the wire shows them. */
export interface Case extends Visit {
  readonly packets: readonly Packet[];
}

export interface Excuse {
  /** For a failure, it names the page of docs/ that says that such a connection cannot survive. */
  readonly text: string;
  /** What forgives a failure also forgives a resend. */
  readonly forgives: 'a failure' | 'a resend';
  /** It must rest on what that connection's own packets or log show, and not only on when it was open. */
  readonly covers: (each: Case) => boolean;
  /** The lost packets that it accounts for. Other excuses do not see them, so a connection can meet both. */
  readonly explains?: (packet: Packet) => boolean;
  /** The run fails if it covers more connections than this. It is asked after the last has ended. */
  readonly cap: () => number;
}

export interface Prohibition {
  readonly text: string;
  readonly covers: (visit: Visit) => boolean;
}

export interface Tally {
  /** How many connections began in each second of `now()`. */
  readonly begun: number[];
  lossy: number;
  served: number;
  /** Of those that were served. */
  resent: number;
  excused: number;
  failed: number;
}

export interface Verdict {
  readonly excused: { text: string; count: number; cap: number }[];
  readonly faults: Case[];
}

// A broken balancer fails thousands of connections a second. The rest count as failed, with no look at the wire.
const MAX_SUSPECTS = 200_000;

export class Ledger {
  readonly events: { at: number; text: string }[] = [];
  private readonly tallies = new Map<string, Tally>();
  private readonly suspects: Visit[] = [];
  private readonly excuses: Excuse[] = [];
  private readonly prohibitions: Prohibition[] = [];

  note(text: string): void {
    this.events.push({ at: now(), text });
  }

  /** Where several cover a connection, the latest counts, so a change's own come before those of the whole run. */
  excuse(excuse: Excuse): void {
    this.excuses.unshift(excuse);
  }

  /** Makes the connections that it covers faults, whether they were served or not. Nothing excuses them. */
  forbid(prohibition: Prohibition): void {
    this.prohibitions.push(prohibition);
  }

  record(visit: Visit): void {
    const tally = this.tallyOf(visit.workload);
    const second = Math.floor(visit.began);
    tally.begun[second] = (tally.begun[second] ?? 0) + 1;
    if (visit.lossy) tally.lossy++;
    if (visit.failure === undefined && !visit.resent && !this.offenceOf(visit)) tally.served++;
    else if (this.suspects.length < MAX_SUSPECTS) this.suspects.push(visit);
    else tally.failed++;
  }

  /** Call once, after the last connection has ended. `trace` gives the packets of each connection. */
  async judge(trace: (visits: Visit[]) => Promise<Packet[][]>): Promise<Verdict> {
    const traces = await trace(this.suspects);
    const counts = new Map<Excuse, number>();
    const faults: Case[] = [];
    this.suspects.forEach((visit, index) => {
      const each = { ...visit, packets: traces[index] };
      const { failure, packets } = each;
      // A balancer chooses the server at the first packet that it gets, even if it must drop that packet.
      const offence = this.offenceOf({
        ...visit,
        began: packets[0]?.at ?? visit.began,
        server: visit.server ?? packets.find(({ server }) => server)?.server,
      });
      const excuse = this.excuseFor(each);
      const tally = this.tallyOf(visit.workload);
      if (offence || !excuse) {
        tally.failed++;
        faults.push({ ...each, failure: offence ?? failure ?? 'it had to send a packet again' });
        return;
      }
      counts.set(excuse, (counts.get(excuse) ?? 0) + 1);
      if (failure !== undefined) return void tally.excused++;
      tally.served++;
      tally.resent++;
    });
    const excused = [...counts].map(([{ text, cap }, count]) => ({ text, count, cap: Math.floor(cap()) }));
    return { excused, faults };
  }

  tallyOf(workload: string): Tally {
    let tally = this.tallies.get(workload);
    if (!tally) {
      tally = { begun: [], lossy: 0, served: 0, resent: 0, excused: 0, failed: 0 };
      this.tallies.set(workload, tally);
    }
    return tally;
  }

  /** Over all workloads. */
  total(count: 'lossy' | 'served'): number {
    return [...this.tallies.values()].reduce((sum, tally) => sum + tally[count], 0);
  }

  private excuseFor(each: Case): Excuse | undefined {
    return this.excuses.find((excuse) => {
      if (each.failure !== undefined && excuse.forgives !== 'a failure') return false;
      const isExplained = (packet: Packet) =>
        this.excuses.some((other) => other !== excuse && other.explains?.(packet));
      // What a served client resent came before its first answer. A search may drop a later packet.
      const until = each.failure === undefined ? (each.answered ?? Infinity) : Infinity;
      const packets = each.packets.filter((packet) => packet.at <= until && !isExplained(packet));
      return excuse.covers({ ...each, packets });
    });
  }

  private offenceOf(visit: Visit): string | undefined {
    return this.prohibitions.find(({ covers }) => covers(visit))?.text;
  }
}

/** Whether there are packets, and the balancers passed every one of them to the same server. */
export const allReachedOneServer = (packets: readonly Packet[]): boolean =>
  packets[0]?.server !== undefined && packets.every(({ server }) => server === packets[0].server);
