// Objects as the API server gives them, for the tests that need none.
import type { V1EndpointSlice, V1Secret, V1Service } from '@kubernetes/client-node';

export const HTTPS = [
  { name: 'https', protocol: 'TCP', port: 443, targetPort: 8443 },
  { name: 'https-udp', protocol: 'UDP', port: 443, targetPort: 8443 },
];

export function service(
  name: string,
  spec: object = {},
  annotations: object = {},
  addresses: string[] = [],
): V1Service {
  const texts = Object.entries(annotations).map(([key, value]) => [
    `quiclb-xdp/${key}`,
    typeof value === 'string' ? value : JSON.stringify(value),
  ]);
  return {
    metadata: { namespace: 'shop', name, uid: `uid-${name}`, annotations: Object.fromEntries(texts) },
    spec: {
      ...{ type: 'LoadBalancer', loadBalancerClass: 'quiclb-xdp', selector: { app: name } },
      ...{ ipFamilies: ['IPv4'], ports: HTTPS, ...spec },
    },
    status: { loadBalancer: { ingress: addresses.map((ip) => ({ ip })) } },
  };
}

/** `pods` has an address for each name, or an address and the endpoint's other fields. */
export function slice(
  pods: Record<string, string | [string, object]>,
  ports = { https: 8443, 'https-udp': 8443 },
): V1EndpointSlice {
  const endpoints = Object.entries(pods).map(([name, pod]) => {
    const [address, fields] = typeof pod === 'string' ? [pod, {}] : pod;
    return { addresses: [address], targetRef: { kind: 'Pod', namespace: 'shop', name }, ...fields };
  });
  return {
    addressType: endpoints[0]?.addresses[0].includes(':') ? 'IPv6' : 'IPv4',
    ports: Object.entries(ports).map(([name, port]) => ({ name, port })),
    endpoints,
  };
}

export function secret(entries: Record<string, string>): V1Secret {
  return { data: Object.fromEntries(Object.entries(entries).map(([name, text]) => [name, btoa(text)])) };
}
