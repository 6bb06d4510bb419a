// Which balancer, and which of its servers, a command is about.

import type { Balancer } from '../../balancer/balancer.js';
import { balancerOn, findBalancers } from '../../balancer/find.js';
import type { Server, Service } from '../../config/model.js';
import { listed, quote } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';
import { selectServices, serversCalledOrAt } from '../../library/select.js';
import { linkNamed } from '../../loader/interfaces.js';
import { requirePrivilege } from '../../loader/requirements.js';

/** The one on the interface, or without one, all. There is at least one. */
export async function withBalancers<T>(
  iface: string | undefined,
  use: (balancers: readonly Balancer[]) => T | Promise<T>,
): Promise<T> {
  requirePrivilege();
  const balancers = iface === undefined ? findBalancers() : [balancerOn(iface)];
  if (balancers.length === 0)
    throw new OperatorError('no balancer is attached', 'Attach one with: quiclb-xdp attach IFACE');
  try {
    return await use(balancers);
  } finally {
    balancers.forEach((balancer) => balancer.close());
  }
}

/** The interface that was named, or else one of the only balancer. */
export async function chooseInterface(iface: string | undefined): Promise<string> {
  if (iface !== undefined) return iface;
  return withBalancers(undefined, (balancers) => {
    const names = balancers.map(({ name }) => name.split(' ')[0]);
    if (names.length === 1) return names[0];
    throw new UsageError(`balancers are attached to ${listed(names, 'and')}`, 'Name the interface of one.');
  });
}

/** For `detach`, where the advice to attach one would be absurd. */
export function requireBalancerOn(iface: string): void {
  requirePrivilege();
  const { index } = linkNamed(iface);
  const balancers = findBalancers();
  balancers.forEach((balancer) => balancer.close());
  if (balancers.some(({ links }) => links.some(({ ifindex }) => ifindex === index))) return;
  const elsewhere = listed(
    balancers.map(({ name }) => name),
    'and',
  );
  throw new OperatorError(
    `no balancer is attached to ${iface}, so there is nothing to detach`,
    elsewhere ? `There is one on ${elsewhere}.` : undefined,
  );
}

/** All of them, unless one is named. */
export function selectServicesOf(balancers: readonly Balancer[], name?: string): readonly Service[] {
  const services = balancers.flatMap(({ config }) => config.services);
  return selectServices({ ...balancers[0].config, services }, name);
}

/** All of them, unless a service or a server is named. */
export function selectServers(
  balancers: readonly Balancer[],
  { service, server }: { service?: string; server?: string },
): Set<Server> {
  const chosen = selectServicesOf(balancers, service).flatMap((each) =>
    server === undefined ? each.servers : serversCalledOrAt(each, server),
  );
  if (chosen.length > 0 || server === undefined) return new Set(chosen);
  const where = listed(
    balancers.map(({ name }) => name),
    'or',
  );
  throw new UsageError(
    `no server ${service === undefined ? `on ${where}` : `of ${quote(service)}`} is called ${quote(server)}`,
    'Give a name, an address or address:port from: quiclb-xdp status',
  );
}
