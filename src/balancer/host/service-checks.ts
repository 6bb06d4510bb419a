// Findings about how the services fit the host's addresses and routes.

import ipaddr from 'ipaddr.js';
import { familyOf, formatEndpoint, isLoopback, isWildcard } from '../../config/values/address.js';
import { isDirectReturn, type Listener, type Service } from '../../config/model.js';
import { portsOverlap } from '../../config/values/ports.js';
import { counted } from '../../config/values/text.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { listLinks } from '../../kernel/netlink/links.js';
import type { Balancer } from '../balancer.js';
import { attachPoints, findEgresses } from './stacked-devices.js';
import { attachCommand, Finding, namesOf, type HostView } from './findings.js';

export function checkServices(host: HostView): Finding[] {
  const checks = [checkServers, checkLoopbackListeners, checkSource, checkAddressesAttached];
  const findings = host.config.services.flatMap((service) =>
    checks.flatMap((check) => check(service, host) ?? []),
  );
  // The controller answers for its addresses itself.
  return [...findings, ...(host.isCluster ? [] : checkAddressesAnswer(host))];
}

/** The command that adds a service's address such that the host never sends from it. */
function addAddressCommand(address: string, device: string): string {
  return familyOf(address) === 4
    ? `ip address add ${address}/32 dev ${device}`
    : `ip address add ${address}/128 dev ${device} preferred_lft 0`;
}

/** One finding of each kind: the servers of a service tend to share their fault. */
function checkServers({ name, forward, servers, listen }: Service, host: HostView): Finding[] {
  const findings = new Map<string, Finding>();
  for (const { address, port, origin } of servers) {
    const route = host.routes.get(address);
    const report = (kind: string, cause: string, remedy: string): void => {
      // A stray record in DNS, or a stray pod, must not keep the agent from starting.
      const isFatal = !origin && !host.isCluster;
      if (!findings.has(kind))
        findings.set(kind, new Finding(`server ${address} of service ${name} ${cause}`, remedy, isFatal));
    };
    const isListener = (endpoint: Listener): boolean =>
      portsOverlap(endpoint, { port: port ?? endpoint.port }) &&
      (endpoint.address === address ||
        (isWildcard(endpoint.address) && familyOf(endpoint.address) === familyOf(address)));

    if (isLoopback(address) && route?.type !== 'local') {
      report(
        'no loopback',
        'needs a loopback interface that is up and has that address',
        'Run: ip link set dev lo up',
      );
    } else if (route?.type === 'local' && forward !== 'nat') {
      report('local', `is on this host, which "forward": "${forward}" cannot reach`, 'Use "forward": "nat".');
    } else if (route?.type === 'local' && listen.some(isListener)) {
      report(
        'loop',
        'is where the service itself listens, so its packets would go round in a loop',
        'Give the server another port, or give the service an address of its own.',
      );
    } else if (route?.gateway && forward === 'l2') {
      report(
        'routed',
        `is behind the router ${route.gateway}, and "forward": "l2" reaches only the same link`,
        'Use "ipip" or "gue", or give this host an address on the server\'s link.',
      );
    } else if (route && !host.egresses.has(route.ifindex)) {
      const device = host.devices.find(({ index }) => index === route.ifindex);
      if (!device) continue;
      report(
        `through ${device.name}`,
        `is reached through ${device.name}, which ${device.ethernet ? 'is not attached' : 'carries no Ethernet frames'}`,
        device.ethernet
          ? `Run: ${attachCommand(host, attachPoints(device, host.devices))}`
          : `Route it over Ethernet: ip route add ${address} via <gateway>`,
      );
    }
  }
  return [...findings.values()];
}

function checkLoopbackListeners({ name, listen }: Service, host: HostView): Finding | undefined {
  const local = listen.filter(({ address }) => isLoopback(address));
  if (local.length === 0 || host.attached.some(({ loopback }) => loopback)) return undefined;
  const loopback = host.devices.filter((device) => device.loopback);
  return new Finding(
    `service ${name} listens on ${formatEndpoint(local[0])}, which only ${namesOf(loopback)} receives`,
    `Attach to it as well: ${attachCommand(host, loopback)}`,
    local.length === listen.length,
  );
}

/** With direct return the servers hold the service's address, and Linux ignores what comes from its own. */
function checkSource(
  { name, forward, listen, servers, tunnel }: Service,
  host: HostView,
): Finding | undefined {
  if (!isDirectReturn(forward)) return undefined;
  for (const { address } of servers) {
    const route = host.routes.get(address);
    if (
      route?.type !== 'unicast' ||
      !route.source ||
      !listen.some((endpoint) => endpoint.address === route.source)
    )
      continue;
    const family = familyOf(address);
    // IPv6 finds neighbours from a link-local address.
    const arp = family === 4 && !route.gateway;
    const wrapped = forward !== 'l2' && !tunnel.sources.some((source) => familyOf(source.address) === family);
    if (!arp && !wrapped) continue;
    const device = host.devices.find(({ index }) => index === route.ifindex)?.name ?? '';
    return new Finding(
      `this host reaches the servers of ${name} from ${route.source}, which they hold too, so they ignore its ${arp ? 'ARP requests' : 'packets'}`,
      `Give ${device} another address as its first, and then add the service's with: ${addAddressCommand(route.source, device)}`,
    );
  }
  return undefined;
}

/**
 * An address on no interface works where a router sends it here. On our own subnet, somebody must answer for it.
 * A standby lacks all of its addresses, so they share one finding.
 */
function checkAddressesAnswer({ config, addresses, egresses, devices }: HostView): Finding[] {
  const missing = new Map<string, { name: string; device: string }>();
  for (const { name, listen } of config.services) {
    for (const { address } of listen) {
      if (isWildcard(address) || isLoopback(address) || addresses.some((own) => own.address === address))
        continue;
      const wanted = ipaddr.parse(address);
      const subnet = addresses.find(
        (own) =>
          egresses.has(own.ifindex) &&
          familyOf(own.address) === familyOf(address) &&
          wanted.match(ipaddr.parse(own.address), own.prefixLength),
      );
      const device = devices.find(({ index, loopback }) => index === subnet?.ifindex && !loopback)?.name;
      if (device && !missing.has(address)) missing.set(address, { name, device });
    }
  }
  const others =
    missing.size > 1
      ? `, and likewise for ${counted(missing.size - 1, 'other listen address', 'other listen addresses')}`
      : '';
  return [...missing]
    .slice(0, 1)
    .map(
      ([address, { name, device }]) =>
        new Finding(
          `service ${name} listens on ${address}, which is on the subnet of ${device} but not an address of this host${others}`,
          `That is normal on a standby, or if a router brings the address here. Otherwise run: ${addAddressCommand(address, device)}`,
        ),
    );
}

type AddressView = Pick<HostView, 'addresses' | 'attached' | 'devices' | 'egresses'>;

/** Clients' packets come to the interface that has the address. Loopback and dummy devices only hold addresses. */
function checkAddressesAttached({ name, listen }: Service, host: AddressView): Finding | undefined {
  for (const { address } of listen) {
    const holders = host.addresses.filter((own) => own.address === address).map(({ ifindex }) => ifindex);
    const device = host.devices.find(
      ({ index, ethernet, kind }) => holders.includes(index) && ethernet && kind !== 'dummy',
    );
    if (!device || holders.some((ifindex) => host.egresses.has(ifindex))) continue;
    return new Finding(
      `service ${name} listens on ${address}, an address of ${device.name}, which is not attached`,
      `Packets that arrive there are not balanced. Run: ${attachCommand(host, attachPoints(device, host.devices))}`,
    );
  }
  return undefined;
}

/** `checkAddressesAttached` alone, which is quick, for a running balancer. */
export function unattachedAddresses({ config, links }: Balancer): Map<Service, Finding> {
  const devices = listLinks();
  const attached = devices.flatMap((device) => {
    const link = links.find(({ ifindex }) => ifindex === device.index);
    return link ? { ...device, native: link.mode === 'native', implicit: link.implicit } : [];
  });
  const egresses = findEgresses(
    devices,
    attached.map(({ index }) => index),
  );
  const host = { devices, attached, egresses, addresses: listAddresses() };
  const findings = new Map<Service, Finding>();
  for (const service of config.services) {
    const finding = checkAddressesAttached(service, host);
    if (finding) findings.set(service, finding);
  }
  return findings;
}
