// Which attached interface carries the frames of a VLAN, macvlan, bond or bridge device.

import type { Link } from '../kernel/links.js';

export interface Carrier {
  readonly ifindex: number;
  /** 0 for untagged. */
  readonly vlan: number;
}

const STACKED_KINDS = ['vlan', 'macvlan', 'ipvlan'];
const AGGREGATING_KINDS = ['bond', 'bridge', 'team'];

/** By the device's ifindex. Devices whose frames cross no attached interface are left out. */
export function findCarriers(devices: readonly Link[], attached: readonly number[]): Map<number, Carrier> {
  const byIndex = new Map(devices.map((device) => [device.index, device]));

  const carrierOf = (device?: Link): Carrier | undefined => {
    if (!device) return undefined;
    if (attached.includes(device.index)) return { ifindex: device.index, vlan: 0 };
    if (AGGREGATING_KINDS.includes(device.kind ?? '')) {
      const ports = devices.filter(({ master }) => master === device.index);
      return [...ports.filter(({ running }) => running), ...ports].map(carrierOf).find(Boolean);
    }
    const lower = STACKED_KINDS.includes(device.kind ?? '')
      ? carrierOf(byIndex.get(device.parent ?? 0))
      : undefined;
    if (!lower || !device.vlanId) return lower;
    // The data plane handles one tag.
    return lower.vlan ? undefined : { ifindex: lower.ifindex, vlan: device.vlanId };
  };

  const carriers = new Map<number, Carrier>();
  for (const device of devices) {
    const carrier = carrierOf(device);
    if (carrier) carriers.set(device.index, carrier);
  }
  return carriers;
}
