// Findings about the cards that carry the attached interfaces.

import { tunnelOverhead } from '../../compile/servers.js';
import { familyOf } from '../../config/values/address.js';
import { datagramProtocol, type Service } from '../../config/model.js';
import { printable } from '../../config/values/text.js';
import { pageSize } from '../../kernel/libc.js';
import { IP_HEADER } from '../header-lengths.js';
import { cardOf, factsOf, SMALL_HEADROOM, type Card } from './drivers.js';
import { attachCommand, Finding, type Attached, type HostView } from './findings.js';
import { attachPoints, devicesAbove } from './stacked-devices.js';

const VLAN_TAG = 4;
const LONGEST_PROXY_HEADER = 118;

export function checkCards(link: Attached, host: HostView): Finding[] {
  const { services } = host.config;
  const tagged = devicesAbove(link, host.devices).some(({ vlanId }) => vlanId);
  const inGenericMode = `${attachCommand(host, [])} --mode generic`;
  return attachPoints(link, host.devices)
    .filter(({ kind, loopback }) => kind === undefined && !loopback)
    .map(cardOf)
    .flatMap((card) => [
      checkUdpHash(card, services),
      link.native
        ? checkHeadroom(card, services, { tagged, pageSize: pageSize(), inGenericMode })
        : undefined,
    ])
    .filter((finding) => finding !== undefined);
}

/** A server's replies to `nat` have one pair of addresses, or few. */
export function checkUdpHash(
  { name, channels, portBlindHashes }: Card,
  services: readonly Service[],
): Finding | undefined {
  const servers = services.flatMap(({ forward, protocols, servers }) =>
    forward === 'nat' && datagramProtocol({ protocols }) ? servers : [],
  );
  const blind = portBlindHashes.filter((type) =>
    servers.some(({ address }) => type === `udp${familyOf(address)}`),
  );
  if (blind.length === 0 || !channels || channels.inUse.rx + channels.inUse.combined < 2) return undefined;
  return new Finding(
    `${name} leaves ports out of its hash for UDP, so all of one server's replies use one queue and one core`,
    `Run: ${blind.map((type) => `ethtool -N ${name} rx-flow-hash ${type} sdfn`).join('; ')}`,
  );
}

export function checkHeadroom(
  card: Card,
  services: readonly Service[],
  host: { tagged: boolean; pageSize: number; inGenericMode: string },
): Finding | undefined {
  if (!factsOf(card).skimpsOnHeadroom || host.pageSize <= 4096) return undefined;
  const needs = (service: Service): number => growthOf(service) + (host.tagged ? VLAN_TAG : 0);
  const service = services.find((each) => needs(each) > SMALL_HEADROOM);
  if (!service) return undefined;
  return new Finding(
    `with pages of ${host.pageSize / 1024} KiB, the driver of ${card.name} (${card.driver}) leaves ${SMALL_HEADROOM} octets ` +
      `in front of a frame, and service ${printable(service.name)} adds up to ${needs(service)}`,
    `Boot a kernel with pages of 4 KiB, or run: ${host.inGenericMode}`,
    true,
  );
}

/** The most that is put in front of a client's packet or a server's reply. An ICMP error is not worth a refusal. */
function growthOf({ forward, proxyProtocol, listen, servers }: Service): number {
  const families = new Set([...listen, ...servers].map(({ address }) => familyOf(address)));
  const outer = servers.some(({ address }) => familyOf(address) === 6) ? 6 : 4;
  return (
    tunnelOverhead(forward, outer) +
    (proxyProtocol ? LONGEST_PROXY_HEADER : 0) +
    (forward === 'nat' && families.size > 1 ? IP_HEADER[6] - IP_HEADER[4] : 0)
  );
}
