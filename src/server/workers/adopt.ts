// Steers a running server's sockets from outside it.

import { familyOf, formatEndpoint, isWildcard } from '../../config/values/address.js';
import type { Endpoint } from '../../config/model.js';
import { listed } from '../../config/values/text.js';
import { OperatorError } from '../../errors.js';
import { close } from '../../kernel/libc.js';
import { withLock } from '../../kernel/lock.js';
import { listProcesses } from '../../kernel/processes.js';
import { borrowSocket, findHolders, listUdpSockets } from '../../kernel/sockets/owners.js';
import { describeSharedSocket } from '../../kernel/sockets/reuseport.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { Enrolment, type Member, type WorkerSocket } from './enrol.js';
import type { WorkerIds } from './worker-ids.js';
import { groupKey } from './steering.js';

export interface Adoption {
  readonly workerIds: WorkerIds;
  /** Where the server's datagrams are addressed. */
  readonly endpoints: readonly Endpoint[];
  /** In the order of their workers. Default: every process that has such a socket, oldest first. */
  readonly pids?: readonly number[];
  /** The number of the first of `pids`. */
  readonly first: number;
}

/** Whether a socket bound to `bound` can get what is sent to `wanted`. `::` may take IPv4 too. */
export function receives(bound: Endpoint, wanted: Endpoint): boolean {
  const covers = (wildcard: string, address: string): boolean =>
    isWildcard(wildcard) && familyOf(wildcard) === familyOf(address);
  const [ours, theirs] = [bound.address, wanted.address];
  return (
    bound.port === wanted.port &&
    (ours === theirs || ours === '::' || covers(ours, theirs) || covers(theirs, ours))
  );
}

/** Runs `use` on descriptors of our own for the sockets that match, in the order of `findHolders`. */
export function withSockets<T>(
  matches: (bound: Endpoint) => boolean,
  pids: readonly number[] | undefined,
  use: (members: Member[]) => T,
): T {
  const borrowed: number[] = [];
  try {
    const members = findHolders(listUdpSockets().filter(matches), pids ?? listProcesses()).map((held) => {
      const fd = borrowSocket(held);
      borrowed.push(fd);
      const what = `the socket of process ${held.pid} on ${formatEndpoint(held)}`;
      return { ...describeSharedSocket(fd, what), pid: held.pid };
    });
    return use(members);
  } finally {
    borrowed.forEach(close);
  }
}

export async function adoptWorkers(adoption: Adoption): Promise<WorkerSocket[]> {
  const { workerIds, endpoints, pids } = adoption;
  const matches = (bound: Endpoint): boolean => endpoints.some((wanted) => receives(bound, wanted));
  requirePrivilege();
  return withLock(() =>
    withSockets(matches, pids, (members) => {
      requireSockets(members, adoption);
      const enrolment = new Enrolment(workerIds, members);
      try {
        const keys = new Set(members.map(({ group }) => groupKey(group)));
        const enrolled = [...keys].flatMap((key) => {
          const group = members.filter((member) => groupKey(member.group) === key);
          return pids
            ? group.map((member, index) => ({ ...member, worker: adoption.first + index }))
            : fillVacancies(group, enrolment);
        });
        requireAgreement(enrolled);
        enrolment.commit(enrolled);
        return enrolled;
      } finally {
        enrolment.close();
      }
    }),
  );
}

/** A socket keeps the slot that it has. The others take the lowest free numbers in turn. */
function fillVacancies(group: readonly Member[], enrolment: Enrolment): WorkerSocket[] {
  const live = enrolment.liveWorkers(group[0]);
  return group.map((member) => {
    const [own] = [...live].find(([, cookie]) => cookie === member.cookie) ?? [];
    const worker = own ?? enrolment.freeWorker(live.keys());
    live.set(worker, member.cookie);
    return { ...member, worker };
  });
}

function requireSockets(members: readonly Member[], { endpoints, pids }: Adoption): void {
  const without = pids?.find((pid) => !members.some((member) => member.pid === pid));
  if (members.length > 0 && without === undefined) return;
  throw new OperatorError(
    `${without === undefined ? 'no process has a UDP socket' : `process ${without} has no UDP socket of its own`} ` +
      `on ${listed(endpoints.map(formatEndpoint), 'or')}`,
    'Start the workers first, and run this in their network namespace. If they listen elsewhere, give --listen.',
  );
}

/** A worker that listens on several addresses issues the same CIDs on all of them. */
function requireAgreement(enrolled: readonly WorkerSocket[]): void {
  for (const socket of enrolled) {
    const rival = enrolled.find(({ worker, pid }) => worker === socket.worker && pid !== socket.pid);
    if (!rival) continue;
    const [one, other] = [socket, rival].map(
      ({ pid, group }) => `process ${pid} on ${formatEndpoint(group)}`,
    );
    throw new OperatorError(
      `worker ${socket.worker} would be ${one}, but ${other}`,
      'Wait until every worker has bound all its addresses, or name each with --pid and --worker.',
    );
  }
}
