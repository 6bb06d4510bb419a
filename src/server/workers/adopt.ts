// Steers a running server's sockets from outside it.

import { requirePrivilege } from '../../balancer/host-checks.js';
import { familyOf, formatEndpoint, isWildcard } from '../../config/address.js';
import type { Endpoint } from '../../config/model.js';
import { listed } from '../../config/text.js';
import { OperatorError } from '../../errors.js';
import { close } from '../../kernel/libc.js';
import { withLock } from '../../kernel/lock.js';
import { borrowSocket, findHolders, listProcesses, listUdpSockets } from '../../kernel/processes.js';
import { describeSharedSocket } from '../../kernel/reuseport.js';
import { Enrolment, type Member, type Seat } from './enrol.js';
import type { Roster } from './roster.js';
import { groupKey } from './steering.js';

export interface Adoption {
  readonly roster: Roster;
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

export async function adoptWorkers(adoption: Adoption): Promise<Seat[]> {
  const { roster, endpoints, pids } = adoption;
  const matches = (bound: Endpoint): boolean => endpoints.some((wanted) => receives(bound, wanted));
  requirePrivilege();
  return withLock(() =>
    withSockets(matches, pids, (members) => {
      requireSockets(members, adoption);
      const enrolment = new Enrolment(roster, members);
      try {
        const keys = new Set(members.map(({ group }) => groupKey(group)));
        const seats = [...keys].flatMap((key) => {
          const group = members.filter((member) => groupKey(member.group) === key);
          return pids
            ? group.map((member, index) => ({ ...member, worker: adoption.first + index }))
            : fillVacancies(group, enrolment);
        });
        requireAgreement(seats);
        enrolment.commit(seats);
        return seats;
      } finally {
        enrolment.close();
      }
    }),
  );
}

/** A socket keeps the place that it has. The others take the lowest free numbers in turn. */
function fillVacancies(group: readonly Member[], enrolment: Enrolment): Seat[] {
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
function requireAgreement(seats: readonly Seat[]): void {
  for (const seat of seats) {
    const rival = seats.find(({ worker, pid }) => worker === seat.worker && pid !== seat.pid);
    if (!rival) continue;
    const [one, other] = [seat, rival].map(({ pid, group }) => `process ${pid} on ${formatEndpoint(group)}`);
    throw new OperatorError(
      `worker ${seat.worker} would be ${one}, but ${other}`,
      'Wait until every worker has bound all its addresses, or name each with --pid and --worker.',
    );
  }
}
