// Generic XDP sees a batch of packets as one, which the kernel cuts up afterwards by its old headers' rules.

import { familyOf } from '../../config/values/address.js';
import { datagramProtocol, tunnels, type Service } from '../../config/model.js';
import { datagramHeader } from '../../config/service/proxy.js';
import type { Link } from '../../kernel/netlink/links.js';
import { Finding, type Attached, type HostView } from './findings.js';
import { devicesBeneath } from './stacked-devices.js';

/** How one protocol's packets come to be batches. An offload has the kernel's name, and then ethtool's. */
interface Batching {
  readonly packets: string;
  readonly bySender: string;
  readonly sending: readonly [name: string, option: string];
  readonly merging: readonly (readonly [name: string, option: string])[];
}

const UDP: Batching = {
  packets: 'datagrams',
  bySender: 'datagrams that a client on this machine sends with UDP GSO',
  sending: ['tx-udp-segmentation', 'tx-udp-segmentation'],
  merging: [
    ['rx-gro-list', 'rx-gro-list'],
    ['rx-udp-gro-forwarding', 'rx-udp-gro-forwarding'],
  ],
};

const TCP: Batching = {
  packets: 'TCP segments',
  bySender: 'TCP segments that are sent on this machine with TSO',
  sending: ['tx-tcp-segmentation', 'tso'],
  merging: [['rx-gro', 'gro']],
};

/** Whether its batches need the tc relay, which tells the kernel of their new headers (bpf/relay/batches.h). */
export function reshapesBatches({ forward, protocols, listen, servers, lookups }: Service): boolean {
  const families = new Set([...listen, ...servers].map(({ address }) => familyOf(address)));
  // DNS may yet name a server of either family.
  return (
    tunnels(forward) ||
    (forward === 'nat' && protocols.includes('tcp') && (families.size > 1 || lookups !== undefined))
  );
}

/** What the relay cannot give each packet of this service's batches, if anything. */
function missingHeader({ forward, servers }: Service): string | undefined {
  if (forward === 'join') return 'its join header';
  if (forward === 'gue' && servers.some(({ address }) => familyOf(address) === 6))
    return 'the outer UDP checksum that an IPv6 server needs unless it runs decap';
  return undefined;
}

/** A prefix would land on the first datagram alone. */
export function checkUdpSegmentation(link: Attached, host: HostView): Finding | undefined {
  for (const service of host.config.services.filter(datagramProtocol)) {
    const change = datagramHeader(service) ? 'its PROXY header' : missingHeader(service);
    if (change) return checkBatches(link, host, UDP, service, change);
  }
  return undefined;
}

/** No tunnel crosses a loopback that was attached only for a server on this host. */
export function checkTcpSegmentation(link: Attached, host: HostView): Finding | undefined {
  for (const service of host.config.services.filter(({ protocols }) => protocols.includes('tcp'))) {
    const change = missingHeader(service);
    if (change && !link.implicit) return checkBatches(link, host, TCP, service, change);
  }
  return undefined;
}

function checkBatches(
  link: Attached,
  host: HostView,
  { packets, bySender, sending: [sending, sendingOption], merging }: Batching,
  service: Service,
  change: string,
): Finding | undefined {
  if (link.native) return undefined;
  const finding = (batches: string, remedy: string): Finding =>
    new Finding(
      `service ${service.name} loses ${batches}: generic XDP on ${link.name} cannot give each ${change}`,
      remedy,
    );

  if (link.loopback) {
    if (!host.isOn(link, sending)) return undefined;
    return finding(bySender, `Run: ethtool -K ${link.name} ${sendingOption} off`);
  }
  const lowest = (device: Link): Link[] => {
    const beneath = devicesBeneath(device, host.devices);
    return beneath.length > 0 ? beneath.flatMap(lowest) : [device];
  };
  for (const card of lowest(link)) {
    // A generic program turns GRO off on its own device, but not on those beneath.
    const merges = merging.find(([name]) => card.index !== link.index && host.isOn(card, name));
    if (merges)
      return finding(`${packets} that ${card.name} merges`, `Run: ethtool -K ${card.name} ${merges[1]} off`);
    const peer = host.devices.find(({ index }) => index === card.parent);
    if (card.kind === 'veth' && (!peer || host.isOn(peer, sending))) {
      const command = `ethtool -K ${peer?.name ?? '<peer>'} ${sendingOption} off`;
      return finding(bySender, `Use --mode native, or run for the peer of ${card.name}: ${command}`);
    }
  }
  return undefined;
}
