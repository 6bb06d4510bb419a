// Which controller leads. It is the one that a Lease names, by the rules of Kubernetes' own leader election
// (client-go's tools/leaderelection), which the JavaScript client lacks. No two clocks are compared.

import { setTimeout as sleep } from 'node:timers/promises';
import { CoordinationV1Api, type V1Lease, V1MicroTime } from '@kubernetes/client-node';
import { log } from '../agent/log.js';
import { type Client, CONFLICT, explained, NOT_FOUND, unless } from './api/client.js';
import { NAME } from './names.js';

/** With one TURN_MS to see the last renewal, another node has taken over within five seconds. */
const LEASE_SECONDS = 4;
const TURN_MS = 400;
const PATIENCE_MS = 2000;

export interface Candidate {
  readonly identity: string;
  /** What its predecessor on this node last knew. That counts only if the API server is away. */
  readonly wasLeading: boolean;
  /** Whether it could serve the addresses. If not, it neither takes the Lease nor renews it. */
  isFit(): boolean;
  onChange(leads: boolean): void;
}

/**
 * While the API server is away, nobody can take the Lease, so the leader stays the leader. If only the leader is cut off
 * from it, another node takes over and says so on the LAN: see `giveWay`.
 */
export class Leadership {
  /** Undefined until the Lease has been read, or has failed to be. */
  leads?: boolean;
  private renewedAt = -Infinity;
  /** The Lease as last read or written, and since when it has been seen to stay so. */
  private seen?: { readonly lease: V1Lease; readonly since: number };
  private failure?: string;
  private isStopped = false;
  private running?: Promise<void>;
  private readonly api: CoordinationV1Api;
  private readonly namespace: string;

  constructor(
    client: Client,
    private readonly candidate: Candidate,
  ) {
    this.api = client.api(CoordinationV1Api, PATIENCE_MS);
    this.namespace = client.namespace;
  }

  /** Whether the Lease is known to be this node's still. */
  get isConfirmed(): boolean {
    return this.leads === true && performance.now() < this.renewedAt + 1000 * LEASE_SECONDS;
  }

  start(): void {
    this.running = this.run();
  }

  /** The Lease is left to run out. This node goes on forwarding, and its next controller may be here in time. */
  async stop(): Promise<void> {
    this.isStopped = true;
    await this.running;
  }

  /** Another node has announced one of the addresses. */
  giveWay(): void {
    if (!this.isConfirmed) this.settle(false, 'another node has announced the addresses');
  }

  private async run(): Promise<void> {
    while (!this.isStopped) {
      try {
        await this.turn();
        this.failure = undefined;
      } catch (cause) {
        // The leader may have been as unable to renew. It gets the whole time again once the API server is back.
        this.seen = undefined;
        const error = explained(cause);
        if (String(error) !== this.failure) log.failure('read or renew the Lease', error);
        this.failure = String(error);
        if (this.leads === undefined && this.candidate.wasLeading)
          this.settle(true, 'it held the Lease when it last knew');
      }
      await sleep(this.leftMs > 0 ? Math.min(TURN_MS, this.leftMs + 1) : TURN_MS);
    }
  }

  private get leftMs(): number {
    const { seen } = this;
    if (!seen?.lease.spec?.holderIdentity) return 0;
    return seen.since + 1000 * (seen.lease.spec.leaseDurationSeconds ?? LEASE_SECONDS) - performance.now();
  }

  private async turn(): Promise<void> {
    const { api, namespace, candidate } = this;
    const isOwn = (): boolean => this.seen?.lease.spec?.holderIdentity === candidate.identity;
    const isFit = candidate.isFit();
    // A renewal needs no reading first: it fails if somebody else has written.
    if (!isOwn() || !isFit)
      this.note(await unless([NOT_FOUND], api.readNamespacedLease({ namespace, name: NAME })));
    const holder = this.seen?.lease.spec?.holderIdentity;
    if (holder && !isOwn()) this.settle(false, `${holder} holds the Lease`);
    if (isFit && (isOwn() || this.leftMs <= 0)) await this.write(this.seen?.lease, isOwn());
  }

  /** The write carries the version that was read, so of two nodes that try, only one succeeds. */
  private async write(before: V1Lease | undefined, isRenewal: boolean): Promise<void> {
    const [{ api, namespace }, sentAt, now] = [this, performance.now(), new V1MicroTime()];
    const { acquireTime = now, leaseTransitions = 0 } = before?.spec ?? {};
    const body = {
      metadata: before?.metadata ?? { name: NAME },
      spec: {
        holderIdentity: this.candidate.identity,
        leaseDurationSeconds: LEASE_SECONDS,
        renewTime: now,
        acquireTime: isRenewal ? new V1MicroTime(acquireTime) : now,
        leaseTransitions: leaseTransitions + Number(before !== undefined && !isRenewal),
      },
    };
    const written = await (before
      ? unless([CONFLICT, NOT_FOUND], api.replaceNamespacedLease({ namespace, name: NAME, body }))
      : unless([CONFLICT], api.createNamespacedLease({ namespace, body })));
    this.note(written);
    if (!written) return;
    this.renewedAt = sentAt;
    this.settle(true, 'it holds the Lease');
  }

  private note(lease: V1Lease | undefined): void {
    if (lease?.metadata?.resourceVersion === this.seen?.lease.metadata?.resourceVersion) return;
    this.seen = lease && { lease, since: performance.now() };
  }

  private settle(leads: boolean, why: string): void {
    if (leads === this.leads || this.isStopped) return;
    this.leads = leads;
    log.info(`this node ${leads ? 'leads' : 'does not lead'}: ${why}`);
    this.candidate.onChange(leads);
  }
}
