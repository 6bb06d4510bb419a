// Puts `stamp` into effect on a running nginx, or brings an earlier run up to date.

import { familyOf, formatEndpoint } from '../../config/values/address.js';
import type { Endpoint, Server, Service } from '../../config/model.js';
import { listed, quote } from '../../config/values/text.js';
import { datagramHeader } from '../../config/service/proxy.js';
import { OperatorError, UsageError } from '../../errors.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import { attachToCgroup, type Cgroup, cgroupOfProcess, detachFromCgroup } from '../../kernel/cgroup.js';
import { findCgroup, requireCgroupV2 } from '../../kernel/cgroup.js';
import { withLock } from '../../kernel/lock.js';
import { currentNamespace } from '../../kernel/sockets/owners.js';
import { attachToGroup, cookieAsAnswered } from '../../kernel/sockets/reuseport.js';
import { requireKernelBtf, requirePrivilege } from '../../loader/requirements.js';
import { mapNamed } from '../record.js';
import { receives } from '../workers/adopt.js';
import { groupKey } from '../workers/steering.js';
import { chooseIdentity, type Identity, nextKeys } from './keys.js';
import { type Listener, type Matcher, requireCookieCall } from './nginx.js';
import { settledFingerprint, socketsFingerprint, withListeners } from './nginx.js';
import { fillSocketMap, openNginxMap } from './socket-map.js';
import { Stamper } from './stamper.js';
import { LISTENER_MAPS, randomCursor, SHARED_MAPS } from './state.js';

export interface StampRequest {
  readonly service: Service;
  readonly server: Server;
  /** Where the server's datagrams are addressed. */
  readonly endpoints: readonly Endpoint[];
  /** Only the sockets of this family are the server's. */
  readonly family?: 4 | 6;
  /** A cgroup's folder or name. Default: that of the sockets' owner. */
  readonly cgroup?: string;
}

interface Change {
  readonly listener: Listener;
  readonly next: Stamper;
  readonly previous?: Stamper;
}

export async function applyStamp(request: StampRequest): Promise<void> {
  const { service, server } = request;
  const identity = chooseIdentity(service, server);
  if (datagramHeader(service)) {
    throw new UsageError(
      `the service ${quote(service.name)} sends a PROXY header, which nginx does not take over QUIC`,
      'Remove "proxy_protocol".',
    );
  }
  requirePrivilege();
  requireKernelBtf();
  requireCgroupV2();

  const matches = matcherFor(request);
  // A reload may take long, and others should not wait for it too.
  await settledFingerprint(matches);
  await withLock(async () => {
    // A reload meanwhile may have opened sockets before our programs were there to see it.
    for (let seen; seen !== socketsFingerprint(matches);) {
      seen = await settledFingerprint(matches);
      withListeners(matches, (listeners) => stampListeners(listeners, request, identity));
    }
  });
}

export function matcherFor({ endpoints, family }: StampRequest): Matcher {
  return (bound) =>
    (!family || familyOf(bound.address) === family) && endpoints.some((wanted) => receives(bound, wanted));
}

function stampListeners(listeners: readonly Listener[], request: StampRequest, identity: Identity): void {
  if (listeners.length === 0) {
    throw new OperatorError(
      `no process has a UDP socket on ${listed(request.endpoints.map(formatEndpoint), 'or')}`,
      'Start nginx first, and run this in its network namespace. If it listens elsewhere, give --listen.',
    );
  }
  new Set(listeners.map(({ sockets }) => sockets[0].pid)).forEach(requireCookieCall);

  const stampers = Stamper.findAll(currentNamespace());
  const earlier = new Map(stampers.map((stamper) => [groupKey(stamper.record.group), stamper]));
  try {
    const isOurs = ({ group }: Listener): boolean =>
      !isForOtherFamily(group, listeners, request) ||
      (earlier.get(groupKey(group))?.record.service ?? request.service.name) === request.service.name;
    const changes = listeners.filter(isOurs).map((listener) => {
      const previous = earlier.get(groupKey(listener.group));
      const next = prepare(listener, request, identity, previous, previous ?? stampers.at(-1));
      stampers.push(next);
      return { listener, next, previous };
    });
    commit(changes);
  } finally {
    stampers.forEach((stamper) => stamper.close());
  }
}

/** `::` may take IPv4, but not beside an IPv4 listener. It is then stamped only if no other service has it. */
function isForOtherFamily(
  bound: Endpoint,
  listeners: readonly Listener[],
  { endpoints }: StampRequest,
): boolean {
  const isIpv4 = ({ address }: Endpoint): boolean => familyOf(address) === 4;
  return !isIpv4(bound) && endpoints.every(isIpv4) && listeners.some(({ group }) => isIpv4(group));
}

function chooseCgroup({ sockets: [{ pid }] }: Listener, path?: string): Cgroup {
  const cgroup = path === undefined ? cgroupOfProcess(pid) : findCgroup(path);
  if (cgroup) return cgroup;
  if (path === undefined) {
    throw new OperatorError(
      `the cgroup of process ${pid} is not in sight`,
      'Run this on the host, or give --cgroup.',
    );
  }
  throw new UsageError(
    `there is no cgroup ${quote(path, 200)} in cgroup v2`,
    `Give its folder, or its name as the last line of /proc/${pid}/cgroup has it.`,
  );
}

/** Loads a listener's programs. `sibling` is any other run in this namespace, whose leases they share. */
function prepare(
  listener: Listener,
  { service, server, cgroup }: StampRequest,
  identity: Identity,
  previous?: Stamper,
  sibling?: Stamper,
): Stamper {
  const earlierKeys = previous?.state.keys() ?? [];
  const keys = nextKeys(identity, earlierKeys);
  const cursor = sibling?.state.cursor ?? randomCursor();
  const mapsOf = (stamper: Stamper | undefined, names: string[]): [string, BpfMap][] =>
    [...(stamper?.state.maps ?? [])].filter(([name]) => names.includes(name));
  const reused = new Map([...mapsOf(previous, LISTENER_MAPS), ...mapsOf(sibling, SHARED_MAPS)]);
  const nginxMap = openNginxMap(listener);
  try {
    if (nginxMap) reused.set('sockets', nginxMap);
    const record = {
      group: listener.group,
      service: service.name,
      server: server.name,
      cgroup: chooseCgroup(listener, cgroup),
      configId: identity.config.id,
      sid: identity.sid.toString('hex'),
      isEncrypted: identity.config.key !== undefined,
      hasReusePort: listener.hasReusePort,
      hasQuicBpf: nginxMap !== undefined,
      firstBlock: previous && keys[0] === earlierKeys[0] ? previous.record.firstBlock : String(cursor),
    };
    const next = Stamper.load(record, reused);
    next.state.setKeys(keys);
    if (!sibling) next.state.cursor = cursor;
    return next;
  } finally {
    nginxMap?.close();
  }
}

/** If any listener is refused, the earlier programs stay in effect on all of them. */
function commit(changes: readonly Change[]): void {
  const undo: (() => void)[] = [];
  try {
    for (const { listener, next, previous } of changes) {
      if (next.steering) fillSocketMap(mapNamed(next.state.maps, 'sockets'), listener);
      next.state.enrol(listener.sockets);
      undo.push(() => swapHooks(next, previous));
      swapHooks(previous, next);
      requireStamped(listener, next.record.cgroup);
    }
  } catch (error) {
    undo.reverse().forEach((step) => step());
    throw error;
  }
  for (const { listener, next } of changes) {
    next.state.isRemoved = false;
    if (next.steering) attachToGroup(listener.sockets[0].fd, next.steering);
  }
}

/** Within one cgroup, no call to getsockopt falls between the two. */
export function swapHooks(from?: Stamper, to?: Stamper): void {
  const replaced = from?.record.cgroup.id === to?.record.cgroup.id ? from?.hooked : undefined;
  to?.hooked.forEach((program, hook) => attachToCgroup(to.record.cgroup, hook, program, replaced?.get(hook)));
  from?.hooked.forEach((program, hook) => detachFromCgroup(from.record.cgroup, hook, program));
}

/** A socket obeys the programs of the cgroup in which it was opened, wherever its owner has moved since. */
function requireStamped({ group, sockets }: Listener, cgroup: Cgroup): void {
  if (sockets.every(({ fd, cookie }) => cookieAsAnswered(fd) !== cookie)) return;
  throw new OperatorError(
    `the sockets on ${formatEndpoint(group)} were not opened in the cgroup ${cgroup.name}`,
    'Give --cgroup with the one that nginx was started in, or with one above that.',
  );
}
