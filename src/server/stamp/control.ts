// Shows and removes what `stamp` has put on the listeners of this network namespace.

import { formatEndpoint } from '../../config/values/address.js';
import type { Endpoint } from '../../config/model.js';
import { counted } from '../../config/values/text.js';
import { u64 } from '../../kernel/libc.js';
import { withLock } from '../../kernel/lock.js';
import { requireCgroupV2 } from '../../kernel/cgroup.js';
import { currentNamespace } from '../../kernel/sockets/owners.js';
import { detachFromGroup } from '../../kernel/sockets/reuseport.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { mapNamed, readOutcomes } from '../record.js';
import { type GroupFilter, passesFilter } from '../workers/control.js';
import { groupKey } from '../workers/steering.js';
import { swapHooks } from './apply.js';
import { type Listener, type NginxSocket, withListeners } from './nginx.js';
import { Stamper } from './stamper.js';
import { limit } from './state.js';

/** From this share on, it is time for a new key. */
const MANY_NONCES = 0.5;

export interface StampStatus {
  readonly listen: string;
  readonly service: string;
  readonly server: string;
  /** `removed`: only the steering is left, for connections that have stamped CIDs. */
  readonly state: 'active' | 'incomplete' | 'removed';
  readonly cgroup: string;
  readonly conf_id: number;
  readonly sid: string;
  readonly encrypted: boolean;
  readonly quic_bpf: boolean;
  readonly sockets: { readonly current: number; readonly retired: number };
  /** The share of the key's nonces that have been leased. Past 1 they repeat. */
  readonly nonces_used: number;
  readonly cids: Readonly<Record<string, number>>;
  readonly datagrams: Readonly<Record<string, number>>;
  readonly warnings: readonly string[];
}

interface Found {
  readonly stamper: Stamper;
  /** Absent if nginx no longer listens there. */
  readonly listener?: Listener;
}

function withStampers<T>(filter: GroupFilter, use: (found: Found[]) => T): Promise<T> {
  requirePrivilege();
  requireCgroupV2();
  return withLock(() => {
    const all = Stamper.findAll(currentNamespace());
    const chosen = all.filter(({ record }) => passesFilter(filter, record));
    const names = new Set(chosen.map(({ record }) => formatEndpoint(record.group)));
    const isChosen = (bound: Endpoint): boolean => names.has(formatEndpoint(bound));
    try {
      return withListeners(isChosen, (listeners) => {
        const byGroup = new Map(listeners.map((listener) => [groupKey(listener.group), listener]));
        const found = chosen.map((stamper) => ({
          stamper,
          listener: byGroup.get(groupKey(stamper.record.group)),
        }));
        // The kernel frees the steering a moment after its last socket has closed.
        return use(found.filter(({ stamper, listener }) => listener || stamper.hooked.size > 0));
      });
    } finally {
      all.forEach((stamper) => stamper.close());
    }
  });
}

export function stampStatus(filter: GroupFilter): Promise<StampStatus[]> {
  return withStampers(filter, (found) =>
    found.map(statusOf).sort((a, b) => a.listen.localeCompare(b.listen)),
  );
}

function statusOf({ stamper, listener }: Found): StampStatus {
  const { record, state } = stamper;
  const sockets = listener?.sockets ?? [];
  const current = sockets.filter(({ isRetired }) => !isRetired);
  const { stamped, not_stamped, ...datagrams } = readOutcomes('stamp', state.maps);
  const blocks = 2 ** (state.keys()[0].nonce_bits - 1 - limit('BLOCK_BITS'));
  const nonces_used = Number(state.cursor - BigInt(record.firstBlock)) / blocks;
  const isRemoved = stamper.hooked.size === 0;
  const gap = gapIn(stamper, current);
  return {
    listen: formatEndpoint(record.group),
    service: record.service,
    server: record.server,
    state: isRemoved ? 'removed' : gap ? 'incomplete' : 'active',
    cgroup: record.cgroup.name,
    conf_id: record.configId,
    sid: record.sid,
    encrypted: record.isEncrypted,
    quic_bpf: record.hasQuicBpf,
    sockets: { current: current.length, retired: sockets.length - current.length },
    nonces_used,
    cids: { stamped, not_stamped },
    datagrams,
    warnings: isRemoved ? [] : gap ? [gap] : adviceFor(stamper, nonces_used),
  };
}

/** What has happened to nginx since `stamp` ran that its programs could not follow. */
function gapIn({ record, state, steering }: Stamper, current: readonly NginxSocket[]): string | undefined {
  const where = formatEndpoint(record.group);
  if (current.length === 0) return `nothing listens on ${where}; start nginx, and run stamp again`;
  if (record.hasReusePort && !steering) {
    return `nginx has restarted, or has put its own steering on ${where}; run stamp again`;
  }
  const members = state.members();
  const isSteered = (cookie: bigint): boolean =>
    steering ? mapNamed(state.maps, 'sockets').lookup(u64(cookie)) !== undefined : state.isSteered(cookie);
  const missing = current.filter(({ cookie }) => !members.has(cookie) || !isSteered(cookie));
  if (missing.length === 0) return undefined;
  return `nginx has ${counted(missing.length, 'new socket')} on ${where}; run stamp again`;
}

function adviceFor({ record }: Stamper, noncesUsed: number): string[] {
  const where = formatEndpoint(record.group);
  const advice: string[] = [];
  if (!record.hasReusePort) {
    advice.push(`${where} has no "reuseport" in nginx.conf, without which QUIC works for only one worker`);
  } else if (!record.hasQuicBpf) {
    advice.push(
      `without "quic_bpf on;" in nginx.conf, each reload of nginx breaks the open connections on ${where}; ` +
        'add it, restart nginx and run stamp again',
    );
  }
  if (record.isEncrypted && noncesUsed >= MANY_NONCES) {
    advice.push(
      `${where} has used ${Math.floor(100 * noncesUsed)}% of its nonces; move to a new key before they repeat`,
    );
  }
  return advice;
}

/**
 * Ends the stamping, and returns the listeners' addresses. Open connections still need the steering, which goes
 * with nginx's sockets, or at once with `now`.
 */
export function removeStamp(filter: GroupFilter, now: boolean): Promise<string[]> {
  return withStampers(filter, (found) =>
    found.map(({ stamper, listener }) => {
      swapHooks(stamper, undefined);
      stamper.state.isRemoved = true;
      if (now && listener && stamper.steering) detachFromGroup(listener.sockets[0].fd);
      return formatEndpoint(stamper.record.group);
    }),
  );
}
