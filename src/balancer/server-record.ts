// What user space reads from a server's `struct server`, as `Balancer.serverRecord` gives it.

import { decodeHop, type Hop } from '../compile/topology.js';
import { addressText } from '../config/values/address.js';
import type { LiveStruct } from './live-struct.js';

/** An MTU of zero stands for no next hop. The program drops the packets for such a server. */
export function hasNextHop(record: LiveStruct): boolean {
  return record.get('mtu') > 0;
}

export function hopOf(record: LiveStruct): Hop {
  return decodeHop(record.octets('hop'));
}

/** The address from which packets go to the server: this host's, unless the tunnel has a source of its own. */
export function sourceAddressOf(record: LiveStruct): string {
  return addressText(record.octets('source').subarray(0, 16));
}
