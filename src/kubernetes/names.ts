// The names by which a cluster knows this product. docs/reference/kubernetes.md and packaging/kubernetes/ state them too.

import type { KubernetesObject, V1Service } from '@kubernetes/client-node';

/** The `loadBalancerClass`, the Lease that chooses the leader, and the one Secret that is read in each namespace. */
export const NAME = 'quiclb-xdp';

export const ANNOTATIONS = { config: `${NAME}/config`, addresses: `${NAME}/addresses` };

export function isOurs({ spec }: V1Service): boolean {
  return spec?.type === 'LoadBalancer' && spec.loadBalancerClass === NAME;
}

/** NAMESPACE/NAME. */
export function nameOf({ metadata }: KubernetesObject): string {
  return `${metadata?.namespace}/${metadata?.name}`;
}

/** Of one of the balancer's services: "shop/web:443", and "shop/web:443/ipv6" for a Service's second family. */
export function serviceName(service: V1Service, port: number, family: 4 | 6): string {
  return `${nameOf(service)}:${port}${family === familiesOf(service)[0] ? '' : `/ipv${family}`}`;
}

/** The NAMESPACE/NAME in a `serviceName`. Undefined for any other name. */
export function ownerOf(name: string): string | undefined {
  return /^([^/:]+\/[^/:]+):\d+(\/ipv[46])?$/.exec(name)?.[1];
}

export function familiesOf({ spec }: V1Service): (4 | 6)[] {
  return (spec?.ipFamilies ?? []).map((family) => (family === 'IPv6' ? 6 : 4));
}
