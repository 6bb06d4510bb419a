// What this host takes part in, and how, from the configuration and the host's addresses and routes. Pure.

import { createHash } from 'node:crypto';
import type { Listener, Protocol, TunnelReturn } from '../../config/model.js';
import { familyOf, isWildcard } from '../../config/values/address.js';
import { listed, quote } from '../../config/values/text.js';
import { UsageError } from '../../errors.js';
import type { InterfaceAddress } from '../../kernel/netlink/addresses.js';
import type { Link } from '../../kernel/netlink/links.js';
import type { DefaultRoute } from '../../kernel/netlink/routes.js';
import type { Selected } from '../../library/select.js';
import { linkNamed } from '../../loader/interfaces.js';

export interface JoinedService {
  readonly name: string;
  /** `service` in bpf/join/maps.h. */
  readonly id: number;
  readonly listen: readonly Listener[];
  readonly protocols: readonly Protocol[];
  readonly tunnelPort: number;
  readonly return: TunnelReturn;
  readonly idleTimeoutMs: number;
  /** The entries of "servers" that stand for this host. */
  readonly servers: readonly { readonly name: string; readonly address: string; readonly port?: number }[];
  /** SRV records give the port, and DNS is not asked here. */
  readonly takesAnyPort: boolean;
}

/** The programs keep it as their record, so it holds no keys. */
export interface Plan {
  /** That leads to the balancers. */
  readonly ifindex: number;
  /** By which replies may leave: that one, and those of the default routes. */
  readonly egresses: readonly number[];
  /** On which the program gets a client of each family, if the tunnel's family is the other. */
  readonly addresses: Readonly<Partial<Record<4 | 6, string>>>;
  readonly ownAddresses: readonly string[];
  readonly services: readonly JoinedService[];
  readonly tableSize: number;
}

export interface HostView {
  readonly links: readonly Link[];
  readonly addresses: readonly InterfaceAddress[];
  readonly defaultRoutes: readonly DefaultRoute[];
}

export function planJoin(
  selected: readonly Selected[],
  tableSize: number,
  host: HostView,
  iface?: string,
): { plan: Plan; warnings: string[] } {
  const own = host.addresses.filter(({ scope }) => scope !== 'link');
  const named = own.filter(({ address }) => selected.some(({ server }) => server.address === address));
  const link = iface === undefined ? onlyLinkOf(named, host) : linkNamed(iface, host.links);
  if (!link.ethernet) {
    throw new UsageError(
      `${link.name} is not an Ethernet interface`,
      "Name the one on which the balancers' packets arrive, as in: quiclb-xdp join eth0",
    );
  }
  const onLink = own.filter(({ ifindex, scope }) => ifindex === link.index && scope !== 'host');
  const addressIn = (family: 4 | 6): string | undefined =>
    [...named, ...onLink].find(({ address }) => familyOf(address) === family)?.address;
  const routed = host.links.filter(({ index }) =>
    host.defaultRoutes.some(({ ifindex }) => ifindex === index),
  );
  const plan: Plan = {
    ifindex: link.index,
    egresses: [...new Set([link, ...routed.filter(({ ethernet }) => ethernet)].map(({ index }) => index))],
    addresses: { 4: addressIn(4), 6: addressIn(6) },
    ownAddresses: [...new Set(own.map(({ address }) => address))],
    services: servicesOf(selected),
    tableSize,
  };
  return { plan, warnings: [...new Set(obstacles(plan, host))] };
}

function onlyLinkOf(named: readonly InterfaceAddress[], { links }: HostView): Link {
  const holders = links.filter(({ index }) => named.some(({ ifindex }) => ifindex === index));
  if (holders.length === 1) return holders[0];
  const names = holders.map(({ name }) => name);
  throw new UsageError(
    names.length === 0
      ? 'no interface has the address of this server'
      : `this server has addresses on ${listed(names, 'and')}`,
    "Name the interface on which the balancers' packets arrive, as in: quiclb-xdp join eth0",
  );
}

function servicesOf(selected: readonly Selected[]): JoinedService[] {
  return [...new Set(selected.map(({ service }) => service))].map((service) => {
    const servers = selected.filter((each) => each.service === service).map(({ server }) => server);
    const isInSrv = (origin?: string): boolean =>
      (service.lookups ?? []).some(({ name, type }) => name === origin && type === 'srv');
    return {
      name: service.name,
      id: createHash('sha256').update(service.name).digest().readUInt32LE(),
      listen: service.listen,
      protocols: service.protocols,
      tunnelPort: service.tunnel.port,
      return: service.tunnel.return ?? 'balancer',
      idleTimeoutMs: service.idleTimeoutMs,
      servers: servers.map(({ name, address, port }) => ({ name, address, port })),
      takesAnyPort: servers.some(({ origin }) => isInSrv(origin)),
    };
  });
}

/** The host's own stack takes each client's packet and routes each reply, before that is wrapped. */
function* obstacles({ services, addresses, egresses }: Plan, host: HostView): Generator<string> {
  for (const { name, listen } of services) {
    for (const family of new Set(listen.map(({ address }) => familyOf(address)))) {
      // ":443" stands for both families, also where the balancer has only one.
      const isOptional = listen.every(({ address }) => familyOf(address) !== family || isWildcard(address));
      const routes = host.defaultRoutes.filter((route) => route.family === family);
      const clients = `IPv${family} clients of ${quote(name)}`;
      if (!addresses[family]) {
        if (!isOptional)
          yield `this host has no IPv${family} address, so it cannot serve the ${clients}. Give it any one`;
      } else if (!routes.some(({ ifindex }) => egresses.includes(ifindex))) {
        yield `this host has no IPv${family} default route by an Ethernet interface, so it can answer only the ${clients} that it has a route to. Add one; the replies still go to a balancer`;
      }
    }
  }
}
