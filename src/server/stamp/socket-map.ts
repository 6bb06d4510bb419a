// The map from which the steering selects a listener's sockets: nginx's own with `quic_bpf on`, or else ours.

import { formatEndpoint } from '../../config/values/address.js';
import { OperatorError } from '../../errors.js';
import { BpfMap } from '../../kernel/bpf/map.js';
import { hasCode, u64 } from '../../kernel/libc.js';
import { mapIdsOf } from '../../kernel/processes.js';
import type { Listener } from './nginx.js';

const MAP_TYPE_SOCKHASH = 18;

export function isSocketMap(map: BpfMap): boolean {
  return map.type === MAP_TYPE_SOCKHASH;
}

/** Each key, with the cookie of its socket. */
function entriesOf(map: BpfMap): { key: Buffer; cookie?: bigint }[] {
  return map.keys().map((key) => ({ key, cookie: map.lookup(key)?.readBigUInt64LE() }));
}

/** The map in which the master keeps this listener's sockets, if it does. The caller closes it. */
export function openNginxMap({ sockets }: Listener): BpfMap | undefined {
  const cookies = new Set<bigint | undefined>(sockets.map(({ cookie }) => cookie));
  for (const id of mapIdsOf(sockets[0].pid)) {
    const map = BpfMap.open(id);
    if (isSocketMap(map) && entriesOf(map).some(({ cookie }) => cookies.has(cookie))) return map;
    map.close();
  }
  return undefined;
}

/**
 * Files each socket under its cookie. nginx's map has room for four generations of workers, and nginx leaves a
 * fifth out. The current workers take every new connection, so the oldest make way for them.
 */
export function fillSocketMap(map: BpfMap, { group, sockets }: Listener): void {
  const where = `the sockets on ${formatEndpoint(group)}`;
  const current = sockets.filter(({ isRetired }) => !isRetired);
  const newestRetired = sockets.filter(({ isRetired, isAbandoned }) => isRetired && !isAbandoned).reverse();
  if (current.length > map.maxEntries) {
    throw new OperatorError(
      `${where} are more than the ${map.maxEntries} that their map holds`,
      'Restart nginx.',
    );
  }
  const wanted = [...current, ...newestRetired].slice(0, map.maxEntries);
  const unwanted = new Set<bigint | undefined>(
    sockets.filter((each) => !wanted.includes(each)).map(({ cookie }) => cookie),
  );

  // A reload that keeps a socket and reads its cookie, as when `quic_bpf` is turned on, files it under a stamp.
  for (const { key, cookie } of entriesOf(map)) {
    if (key.readBigUInt64LE() !== cookie || unwanted.has(cookie)) map.delete(key);
  }
  for (const { cookie, fd } of wanted) {
    try {
      if (!map.lookup(u64(cookie))) map.update(u64(cookie), u64(fd));
    } catch (error) {
      if (!hasCode(error, 'EBUSY')) throw error;
      throw new OperatorError(`${where} are steered already`, 'First run: quiclb-xdp workers detach');
    }
  }
}
