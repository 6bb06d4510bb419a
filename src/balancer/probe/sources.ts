// The addresses between which a probe travels when it poses as a client's packet.

import { familyOf, isWildcard } from '../../config/values/address.js';
import type { Config, Endpoint, Service } from '../../config/model.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { formatProxyHeaderAs, type ProxyFormat } from '../../quic/proxy-header.js';
import type { Balancer } from '../balancer.js';
import { currentEgresses } from '../host/stacked-devices.js';

export interface ProbeEnds {
  /** This host's. */
  readonly source: string;
  readonly service: Endpoint;
}

/** This host's addresses, with those on the balancer's interfaces first. */
export function ownAddresses({ links }: Balancer): string[] {
  const egresses = currentEgresses(links);
  return listAddresses()
    .filter(({ scope, tentative }) => (scope === 'global' || scope === 'site') && !tentative)
    .sort((a, b) => Number(egresses.has(b.ifindex)) - Number(egresses.has(a.ifindex)))
    .map(({ address }) => address);
}

/** For a probe from this host's own socket. The client's address stands in for a `listen` that the header cannot hold. */
export function probeProxyHeader(
  format: ProxyFormat,
  client: Endpoint,
  listen: Endpoint,
  transport: 'tcp' | 'udp' = 'udp',
): Buffer {
  const fits = familyOf(listen.address) === familyOf(client.address) && !isWildcard(listen.address);
  return formatProxyHeaderAs(format, transport, {
    client,
    service: fits ? listen : { ...client, port: listen.port },
  });
}

export class Sources {
  private readonly serviceAddresses: ReadonlySet<string>;
  private readonly chosen = new Map<string, ProbeEnds | undefined>();

  /** `local` has this host's addresses, the likeliest to get an answer first. */
  constructor(
    { services }: Config,
    private readonly local: readonly string[],
  ) {
    this.serviceAddresses = new Set(services.flatMap(({ listen }) => listen.map(({ address }) => address)));
  }

  /** `preferred` is the address from which this host reaches the server. */
  choose({ name, listen, forward }: Service, preferred: string, family?: 4 | 6): ProbeEnds | undefined {
    const key = `${preferred} ${family} ${name}`;
    const wanted = listen.filter(({ address }) => familyOf(address) === (family ?? familyOf(address)));
    if (!this.chosen.has(key)) this.chosen.set(key, this.search(wanted, preferred, forward === 'join'));
    return this.chosen.get(key);
  }

  /** With `takesAny`, the server needs no service address, so ours can stand for a wildcard. */
  private search(listen: readonly Endpoint[], preferred: string, takesAny: boolean): ProbeEnds | undefined {
    // A server keeps an answer to an address that it serves, and a fleet may get one to another service's.
    const candidates = this.local.filter((address) => !listen.some((each) => each.address === address));
    const rank = (address: string): number =>
      this.serviceAddresses.has(address) ? 2 : Number(address !== preferred);
    for (const source of candidates.sort((a, b) => rank(a) - rank(b))) {
      const service = listen.find(
        ({ address }) => (takesAny || !isWildcard(address)) && familyOf(address) === familyOf(source),
      );
      if (service)
        return { source, service: isWildcard(service.address) ? { ...service, address: source } : service };
    }
    return undefined;
  }
}
