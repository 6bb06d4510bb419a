// How VLAN, macvlan, bond and bridge devices stack on the attached interfaces.

import { isStandbyPort } from '../../kernel/netlink/bonds.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';

export interface Egress {
  readonly ifindex: number;
  /** 0 for untagged. */
  readonly vlan: number;
}

const STACKED_KINDS = ['vlan', 'macvlan', 'ipvlan'];
const AGGREGATING_KINDS = ['bond', 'bridge', 'team'];

/** The devices, in this namespace, that carry the frames of `device`. */
export function devicesBeneath(device: Link, devices: readonly Link[]): Link[] {
  if (AGGREGATING_KINDS.includes(device.kind ?? ''))
    return devices.filter(({ master }) => master === device.index);
  return STACKED_KINDS.includes(device.kind ?? '')
    ? devices.filter(({ index }) => index === device.parent)
    : [];
}

/** Every device whose frames can cross `device`, however many lie between. */
export function devicesAbove(device: Link, devices: readonly Link[]): Link[] {
  return devices
    .filter(({ index, kind = '', parent }) =>
      index === device.master
        ? AGGREGATING_KINDS.includes(kind)
        : parent === device.index && STACKED_KINDS.includes(kind),
    )
    .flatMap((upper) => [upper, ...devicesAbove(upper, devices)]);
}

/**
 * The attached interface by which each device's frames leave, by the device's ifindex. Devices for which
 * there is no such interface are left out.
 */
export function findEgresses(devices: readonly Link[], attached: readonly number[]): Map<number, Egress> {
  const egressOf = (device: Link): Egress | undefined => {
    if (attached.includes(device.index)) return { ifindex: device.index, vlan: 0 };
    const beneath = devicesBeneath(device, devices);
    // Only the bridge itself knows which of several ports leads to a neighbour.
    if (device.kind === 'bridge' && beneath.length > 1) return undefined;
    const inUse = beneath.filter(
      ({ index, running }) => running && !(device.kind === 'bond' && isStandbyPort(index)),
    );
    const lower = (inUse.length > 0 ? inUse : beneath).map(egressOf).find(Boolean);
    if (!lower || !device.vlanId) return lower;
    // The data plane handles one tag.
    return lower.vlan ? undefined : { ifindex: lower.ifindex, vlan: device.vlanId };
  };

  const egresses = new Map<number, Egress>();
  for (const device of devices) {
    const egress = egressOf(device);
    if (egress) egresses.set(device.index, egress);
  }
  return egresses;
}

/** `findEgresses` for the links of a running balancer, as the host is now. */
export function currentEgresses(links: readonly { readonly ifindex: number }[]): Map<number, Egress> {
  return findEgresses(
    listLinks(),
    links.map(({ ifindex }) => ifindex),
  );
}

/** What to attach to for the sake of `device`: the lowest devices that would serve, as they can be native. */
export function attachPoints(device: Link, devices: readonly Link[]): Link[] {
  const beneath = devicesBeneath(device, devices);
  const isLowest = beneath.length === 0 || (device.kind === 'bridge' && beneath.length > 1);
  if (isLowest || (device.vlanId && beneath[0].vlanId)) return [device];
  return beneath.flatMap((lower) => attachPoints(lower, devices));
}
