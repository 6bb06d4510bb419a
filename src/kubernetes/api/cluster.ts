// The Services of our class, each with the objects that belong to it.

import {
  CoreV1Api,
  DiscoveryV1Api,
  type V1EndpointSlice,
  type V1Secret,
  type V1Service,
} from '@kubernetes/client-node';
import { isOurs, NAME } from '../names.js';
import type { Client } from './client.js';
import { Watched } from './watched.js';

/** Kubernetes makes these from a Service's selector, so they hold only pods of the Service's own namespace. */
const SLICES_OF_PODS =
  'endpointslice.kubernetes.io/managed-by=endpointslice-controller.k8s.io,!service.kubernetes.io/headless';

export interface Bundle {
  readonly service: V1Service;
  readonly slices: readonly V1EndpointSlice[];
  /** The one in its namespace. */
  readonly secret?: V1Secret;
}

export class Cluster {
  private readonly services: Watched<V1Service>;
  private readonly slices: Watched<V1EndpointSlice>;
  private readonly secrets: Watched<V1Secret>;

  constructor(client: Client, onChange: () => void) {
    const [core, discovery] = [client.api(CoreV1Api), client.api(DiscoveryV1Api)];
    this.services = new Watched(
      client,
      {
        what: 'the Services',
        path: '/api/v1/services',
        list: (only) => core.listServiceForAllNamespaces(only),
      },
      onChange,
    );
    this.slices = new Watched(
      client,
      {
        what: 'the EndpointSlices',
        path: '/apis/discovery.k8s.io/v1/endpointslices',
        labelSelector: SLICES_OF_PODS,
        list: (only) => discovery.listEndpointSliceForAllNamespaces(only),
      },
      onChange,
    );
    // RBAC can grant a watch of the Secrets of one name, and so keep all others from this process.
    this.secrets = new Watched(
      client,
      {
        what: `the Secrets named ${NAME}`,
        path: '/api/v1/secrets',
        fieldSelector: `metadata.name=${NAME}`,
        list: (only) => core.listSecretForAllNamespaces(only),
      },
      onChange,
    );
  }

  get hasListed(): boolean {
    return this.watches.every(({ hasListed }) => hasListed);
  }

  /** Of every class. */
  get allServices(): readonly V1Service[] {
    return this.services.objects;
  }

  /** The oldest first, so that every controller takes them in the same order. */
  get ourServices(): V1Service[] {
    return this.allServices
      .filter(isOurs)
      .map((service) => ({ service, born: new Date(service.metadata?.creationTimestamp ?? 0).getTime() }))
      .sort((a, b) => a.born - b.born || (uidOf(a.service) < uidOf(b.service) ? -1 : 1))
      .map(({ service }) => service);
  }

  bundles(): Bundle[] {
    const secrets = new Map(this.secrets.objects.map((secret) => [secret.metadata?.namespace, secret]));
    const slices = new Map<string, V1EndpointSlice[]>();
    for (const slice of this.slices.objects) {
      const key = `${slice.metadata?.namespace} ${slice.metadata?.ownerReferences?.[0]?.uid}`;
      slices.set(key, [...(slices.get(key) ?? []), slice]);
    }
    return this.ourServices.map((service) => ({
      service,
      slices: slices.get(`${service.metadata?.namespace} ${uidOf(service)}`) ?? [],
      secret: secrets.get(service.metadata?.namespace),
    }));
  }

  start(): void {
    for (const watch of this.watches) watch.start();
  }

  stop(): void {
    for (const watch of this.watches) watch.stop();
  }

  private get watches(): Pick<Watched<object>, 'hasListed' | 'start' | 'stop'>[] {
    return [this.services, this.slices, this.secrets];
  }
}

const uidOf = ({ metadata }: V1Service): string => metadata?.uid ?? '';
