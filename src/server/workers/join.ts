// The library call by which a worker takes its slot.

import type { Socket } from 'node:dgram';
import { formatEndpoint } from '../../config/values/address.js';
import { type Endpoint, loadConfig } from '../../config/index.js';
import { UsageError } from '../../errors.js';
import { withLock } from '../../kernel/lock.js';
import { bindShared, describeSharedSocket, descriptorOf } from '../../kernel/sockets/reuseport.js';
import { selectServer } from '../../library/select.js';
import { endpointsOf, type ServerOptions, type ServerSetup, setUpServer } from '../../library/server.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { Enrolment, type Member } from './enrol.js';
import { WorkerSlots } from './slots.js';
import { WorkerIds } from './worker-ids.js';
import { groupKey } from './steering.js';

export interface WorkerOptions extends Omit<ServerOptions, 'sid'> {
  readonly server: string;
  /** Counts from 0. Default: the lowest number that no running worker has. */
  readonly worker?: number;
  /** Where to bind. Default: the server's addresses in the configuration. */
  readonly listen?: readonly Endpoint[];
  /** In place of `listen`: bound sockets with SO_REUSEPORT, or their descriptors. */
  readonly sockets?: readonly (Socket | number)[];
}

export interface Worker {
  readonly number: number;
  /** As from `loadServer`, with CIDs that name this worker. */
  readonly setup: ServerSetup;
  /** Those that were bound for it or given, less bare descriptors. Closing them gives up the slot. */
  readonly sockets: readonly Socket[];
  /** Stops new connections. Those that it has, handshakes included, go on. */
  drain(): void;
  undrain(): void;
}

// A worker holds no program or socket, so only its view of `worker_slots` needs releasing.
const views = new FinalizationRegistry<WorkerSlots>((slots) => slots.close());

/** Makes the caller one of a server's workers. Datagrams may arrive as soon as it resolves. */
export async function joinWorkers(path: string, options: WorkerOptions): Promise<Worker> {
  const { config } = await loadConfig(path, { forServer: true });
  const { service, server } = selectServer(config, { server: options?.server, service: options?.service });
  const workerIds = new WorkerIds(service, server);
  if (options.worker !== undefined) workerIds.requireWorker(options.worker);
  if (options.sockets && options.listen)
    throw new UsageError('both sockets and listen were given', 'Give one.');
  requirePrivilege();

  const bound: Socket[] = [];
  try {
    const listen = options.sockets ? [] : (options.listen ?? endpointsOf(service, server));
    for (const endpoint of listen) bound.push(await bindShared(endpoint));
    return await withLock(() => takeSlot(workerIds, options.sockets ?? bound, options));
  } catch (error) {
    bound.forEach((socket) => socket.close());
    throw error;
  }
}

function takeSlot(
  workerIds: WorkerIds,
  sockets: readonly (Socket | number)[],
  options: WorkerOptions,
): Worker {
  const members = membersOf(sockets);
  const enrolment = new Enrolment(workerIds, members);
  try {
    const live = members.flatMap((member) => [...enrolment.liveWorkers(member)]);
    const [own] = live.find(([, cookie]) => members.some((member) => member.cookie === cookie)) ?? [];
    const number = options.worker ?? own ?? enrolment.freeWorker(live.map(([worker]) => worker));
    const setup = setUpWorker(workerIds, number, options);
    enrolment.commit(members.map((member) => ({ ...member, worker: number })));

    const held = members.map((member) => ({ ...member, slots: new WorkerSlots(enrolment.slotsId(member)) }));
    const setDraining = (draining: boolean): void => {
      // Once a socket has closed, the slot may be its successor's.
      for (const { slots, cookie } of held) {
        if (slots.read(number).cookie === cookie) slots.setDraining(number, draining);
      }
    };
    held.forEach(({ slots }) => views.register(setDraining, slots));
    return {
      number,
      setup,
      sockets: sockets.filter((socket) => typeof socket !== 'number'),
      drain: () => setDraining(true),
      undrain: () => setDraining(false),
    };
  } finally {
    enrolment.close();
  }
}

function membersOf(sockets: readonly (Socket | number)[]): Member[] {
  if (sockets.length === 0) throw new UsageError('a worker needs a socket', 'Give at least one.');
  const members = sockets.map((socket, index) => {
    const fd = typeof socket === 'number' ? socket : descriptorOf(socket);
    if (fd === undefined)
      throw new UsageError(`socket ${index} is not open`, 'Bind it with bindShared first.');
    return { ...describeSharedSocket(fd, `socket ${index}`), pid: process.pid };
  });
  const keys = members.map(({ group }) => groupKey(group));
  const twin = members.find((_, index) => keys.indexOf(keys[index]) < index);
  if (!twin) return members;
  throw new UsageError(
    `two of the sockets are bound to ${formatEndpoint(twin.group)}`,
    'A worker has one socket for each address; join once for each worker.',
  );
}

function setUpWorker(
  workerIds: WorkerIds,
  worker: number,
  { configId, nonceFile }: WorkerOptions,
): ServerSetup {
  const { service, server } = workerIds;
  const id = workerIds.idsOf(worker).find((each) => each.configId === (configId ?? each.configId));
  const config = service.cidConfigs.find((each) => each.id === id?.configId);
  if (!id || !config) {
    throw new UsageError(
      `worker ${worker} has no server ID in CID config ${configId}`,
      'Give the server one for each worker in that config.',
    );
  }
  const setup = setUpServer({ service, server, identity: { config, sid: id.sid } }, nonceFile);
  const octet = workerIds.workerOctet(config);
  if (octet) {
    const next = setup.cids.next.bind(setup.cids);
    setup.cids.next = () => next().fill(worker, octet, octet + 1);
  }
  return setup;
}
