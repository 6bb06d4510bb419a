// Shows, drains and releases the workers of this network namespace, however they joined.

import { formatEndpoint } from '../../config/values/address.js';
import type { Endpoint } from '../../config/model.js';
import { listed, quote } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';
import { withLock } from '../../kernel/lock.js';
import { currentNamespace, listUdpSockets } from '../../kernel/sockets/owners.js';
import { detachFromGroup } from '../../kernel/sockets/reuseport.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { receives, withSockets } from './adopt.js';
import { groupKey, Steering, type SteeringRecord } from './steering.js';

export interface GroupFilter {
  readonly service?: string;
  readonly server?: string;
  readonly listen?: readonly Endpoint[];
}

export interface GroupStatus {
  readonly listen: string;
  readonly service: string;
  readonly server: string;
  readonly workers: readonly {
    readonly worker: number;
    readonly pid: number;
    readonly state: 'active' | 'draining';
    readonly sids: readonly string[];
    readonly connections: number;
  }[];
  readonly datagrams: Readonly<Record<string, number>>;
}

export function passesFilter(
  { service, server, listen }: GroupFilter,
  record: Pick<SteeringRecord, 'group' | 'service' | 'server'>,
): boolean {
  return (
    record.service === (service ?? record.service) &&
    record.server === (server ?? record.server) &&
    (listen?.some((wanted) => receives(record.group, wanted)) ?? true)
  );
}

async function withGroups<T>(filter: GroupFilter, use: (groups: Steering[]) => T): Promise<T> {
  requirePrivilege();
  return withLock(() => {
    const all = Steering.findAll(currentNamespace());
    // The kernel frees a program a moment after its group's last socket has closed.
    const bound = new Set(listUdpSockets().map(formatEndpoint));
    const matches = ({ record }: Steering): boolean =>
      bound.has(formatEndpoint(record.group)) && passesFilter(filter, record);
    try {
      return use(all.filter(matches));
    } finally {
      all.forEach((steering) => steering.close());
    }
  });
}

/** Worker numbers mean something only within one server. */
function withOneServer<T>(filter: GroupFilter, use: (groups: Steering[]) => T): Promise<T> {
  return withGroups(filter, (groups) => {
    const names = new Set(groups.map(({ record }) => `${quote(record.server)} in ${quote(record.service)}`));
    if (names.size === 1) return use(groups);
    if (names.size === 0) {
      throw new OperatorError(
        'no such workers are steered here',
        'List them with: quiclb-xdp workers status',
      );
    }
    throw new UsageError(
      `several servers have workers here: ${listed([...names], 'and')}`,
      'Choose one with --server, --service or --listen.',
    );
  });
}

export function workersStatus(filter: GroupFilter): Promise<GroupStatus[]> {
  return withGroups(filter, (groups) =>
    groups.map(statusOf).sort((a, b) => a.listen.localeCompare(b.listen)),
  );
}

function statusOf(steering: Steering): GroupStatus {
  const { group, service, server, sids } = steering.record;
  const workers = [...steering.liveWorkers().keys()].map((worker) => {
    const { pid, draining, connections } = steering.slots.read(worker);
    const state = draining ? ('draining' as const) : ('active' as const);
    return { worker, pid, state, sids: sids[worker] ?? [], connections: Number(connections) };
  });
  return { listen: formatEndpoint(group), service, server, workers, datagrams: steering.outcomes() };
}

/** Returns whether any worker still takes new connections. */
export function setDraining(filter: GroupFilter, worker: number, draining: boolean): Promise<boolean> {
  return withOneServer(filter, (groups) => {
    const joined = groups.filter((steering) => steering.liveWorkers().has(worker));
    if (joined.length === 0) {
      throw new OperatorError(
        `worker ${worker} is not running`,
        'List those that are with: quiclb-xdp workers status',
      );
    }
    joined.forEach(({ slots }) => slots.setDraining(worker, draining));
    return joined.every((steering) => statusOf(steering).workers.some(({ state }) => state === 'active'));
  });
}

/** Hands the sockets back to the kernel's own hash, and returns their addresses. */
export function releaseWorkers(filter: GroupFilter): Promise<string[]> {
  return withOneServer(filter, (groups) => {
    const names = groups.map(({ record }) => formatEndpoint(record.group));
    const isSteered = (bound: Endpoint): boolean => names.includes(formatEndpoint(bound));
    return withSockets(isSteered, undefined, (members) => {
      const steered = groups.map((steering) => {
        const { group } = steering.record;
        const member = members.find((each) => groupKey(each.group) === groupKey(group));
        if (member) return { steering, fd: member.fd };
        throw new OperatorError(
          `no process in sight has a socket on ${formatEndpoint(group)}`,
          "Run this where the workers' processes are visible.",
        );
      });
      for (const { steering, fd } of steered) {
        detachFromGroup(fd);
        // A socket can be in one map only, and this one may outlast the command by a moment.
        for (const worker of steering.liveWorkers().keys()) steering.removeSocket(worker);
      }
      return names;
    });
  });
}
