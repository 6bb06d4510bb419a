// What the leader writes: each Service's addresses, its condition and its Events.

import { hostname } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import {
  CoreV1Api,
  PatchStrategy,
  setHeaderOptions,
  type V1Condition,
  type V1Service,
} from '@kubernetes/client-node';
import { asWarning } from '../balancer/host/findings.js';
import { listed } from '../config/values/text.js';
import { Allocation, type Assignment } from './addresses/allocation.js';
import type { Claims } from './addresses/claims.js';
import type { Pool } from './addresses/pool.js';
import { type Client, CONFLICT, NOT_FOUND, statusOf, unless } from './api/client.js';
import type { Cluster } from './api/cluster.js';
import { isOurs, NAME } from './names.js';
import type { Translation } from './translate/translator.js';

const READY = `${NAME}/Ready`;
/** Each address that is published costs every node a reload, unless several come together. */
const SERVICES_AT_ONCE = 32;
/** The most that an Event can hold. */
const LONGEST_MESSAGE = 1024;
/** Merges conditions by their type, and so leaves those of others alone. */
const MERGE = setHeaderOptions('Content-Type', PatchStrategy.StrategicMergePatch);

type Verdict = Pick<V1Condition, 'status' | 'reason' | 'message'>;

/** What the balancer on this node has made of a Service, if it has seen this very version. */
type OutcomeOf = (service: V1Service) => Pick<Translation, 'problem' | 'warnings'> | undefined;

export class Steward {
  private readonly core: CoreV1Api;
  /** Versions that a write has replaced, or has found replaced. The watch will bring their successors. */
  private readonly outdated = new WeakSet<V1Service>();
  /** The warnings that have had their Event, by the Service's uid. */
  private warned = new Map<string | undefined, readonly string[]>();

  constructor(
    client: Client,
    private readonly cluster: Cluster,
    private readonly claims: Claims,
    private readonly pool: Pool,
  ) {
    this.core = client.api(CoreV1Api);
  }

  /** A Service whose writes are refused holds up no other. The first such refusal is thrown at the end. */
  async round(outcomeOf: OutcomeOf, mayGoOn: () => boolean): Promise<void> {
    const services = this.cluster.ourServices;
    const allocation = new Allocation(services, this.claims, this.pool);
    await allocation.tidy((namespace, name) =>
      unless([NOT_FOUND], this.core.readNamespacedService({ namespace, name })),
    );
    this.warned = new Map(
      services.map(({ metadata }) => [metadata?.uid, this.warned.get(metadata?.uid) ?? []]),
    );

    const former = this.cluster.allServices.filter((service) => !isOurs(service) && conditionOf(service));
    const queue = [...services, ...former].filter((each) => !this.outdated.has(each)).values();
    const failures: unknown[] = [];
    const work = async (): Promise<void> => {
      for (const service of queue) {
        if (!mayGoOn()) return;
        try {
          if (isOurs(service))
            await this.report(service, await allocation.assign(service), outcomeOf(service));
          else await this.patchStatus(service, { conditions: [{ type: READY, $patch: 'delete' }] });
        } catch (error) {
          failures.push(error);
          if (!statusOf(error)) return;
        }
      }
    };
    await Promise.all(Array.from({ length: SERVICES_AT_ONCE }, work));
    if (failures.length > 0) throw failures[0];
  }

  private async report(
    service: V1Service,
    { addresses, problem }: Assignment,
    outcome: ReturnType<OutcomeOf>,
  ): Promise<void> {
    const shown = (service.status?.loadBalancer?.ingress ?? []).map(({ ip }) => ip);
    // The balancers follow the status, so the condition waits for the next round.
    if (!isDeepStrictEqual(shown, addresses))
      return void (await this.patchStatus(service, {
        loadBalancer: { ingress: addresses.map((ip) => ({ ip })) },
      }));
    if (!outcome) return;

    const fault = problem ?? outcome.problem;
    await this.setCondition(
      service,
      fault
        ? { status: 'False', reason: fault.reason, message: asWarning(fault).slice(0, LONGEST_MESSAGE) }
        : { status: 'True', reason: 'Serving', message: `balanced on ${listed(addresses, 'and')}` },
    );
    const known = this.warned.get(service.metadata?.uid) ?? [];
    this.warned.set(service.metadata?.uid, outcome.warnings);
    for (const warning of outcome.warnings.filter((each) => !known.includes(each)))
      await this.createEvent(service, 'Warning', 'Degraded', warning.slice(0, LONGEST_MESSAGE));
  }

  private async setCondition(service: V1Service, verdict: Verdict): Promise<void> {
    const [before, { status, reason, message }] = [conditionOf(service), verdict];
    if (before?.status === status && before.reason === reason && before.message === message) return;
    const lastTransitionTime = before?.status === status ? before.lastTransitionTime : new Date();
    if (await this.patchStatus(service, { conditions: [{ type: READY, ...verdict, lastTransitionTime }] }))
      await this.createEvent(service, status === 'True' ? 'Normal' : 'Warning', reason, message);
  }

  /** Writes only over the version that was read. Returns whether it did. */
  private async patchStatus(service: V1Service, status: object): Promise<boolean> {
    const { namespace = '', name = '', resourceVersion } = service.metadata ?? {};
    const request = { namespace, name, fieldManager: NAME, body: { metadata: { resourceVersion }, status } };
    const written = await unless(
      [CONFLICT, NOT_FOUND],
      this.core.patchNamespacedServiceStatus(request, MERGE),
    );
    if (written?.metadata?.resourceVersion !== resourceVersion) this.outdated.add(service);
    return written !== undefined;
  }

  private async createEvent(
    { metadata }: V1Service,
    type: string,
    reason: string,
    message: string,
  ): Promise<void> {
    const [{ namespace = '', name, uid } = {}, now] = [metadata, new Date()];
    await this.core.createNamespacedEvent({
      namespace,
      body: {
        metadata: { generateName: `${name}-` },
        involvedObject: { apiVersion: 'v1', kind: 'Service', namespace, name, uid },
        source: { component: NAME, host: hostname() },
        ...{ type, reason, message, count: 1, firstTimestamp: now, lastTimestamp: now },
      },
    });
  }
}

function conditionOf({ status }: V1Service): V1Condition | undefined {
  return status?.conditions?.find(({ type }) => type === READY);
}
