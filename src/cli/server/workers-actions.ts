// What each form of `workers` does.

import { counted, grouped, printable } from '../../config/values/text.js';
import { readInteger } from '../../config/values/readers.js';
import { UsageError } from '../../errors.js';
import { endpointsOf } from '../../library/server.js';
import { adoptWorkers } from '../../server/workers/adopt.js';
import { releaseWorkers, setDraining, workersStatus } from '../../server/workers/control.js';
import type { GroupStatus } from '../../server/workers/control.js';
import { MAX_WORKERS, WorkerIds } from '../../server/workers/worker-ids.js';
import { readEach, readOne } from '../option-values.js';
import { type Choice, filterOf, listenOf, thisServer } from './choice.js';
import { loadOnServer, warn } from '../shared.js';

export interface AttachArguments extends Choice {
  config?: string;
  pid?: string[];
  worker?: string;
}

const MAX_PID = 2 ** 22;

export async function attach(args: AttachArguments): Promise<void> {
  const listen = listenOf(args);
  const pids = args.pid && readEach('--pid', args.pid, (word) => readInteger(word, 1, MAX_PID));
  const first = readWorker('--worker', args.worker ?? '0');
  if (pids && new Set(pids).size < pids.length) {
    throw new UsageError(
      '--pid names a process twice',
      'Name each once; its sockets count as consecutive workers.',
    );
  }
  const { config } = await loadOnServer(args.config);
  const { service, server } = thisServer(config, args);
  const workerIds = new WorkerIds(service, server);
  const enrolled = await adoptWorkers({
    workerIds,
    endpoints: listen ?? endpointsOf(service, server),
    pids,
    first,
  });

  console.log(`attached to ${counted(new Set(enrolled.map(({ worker }) => worker)).size, 'worker')}`);
  await show({ service: service.name, server: server.name }, false);
}

export async function show(choice: Choice, json: boolean): Promise<void> {
  const groups = await workersStatus(filterOf(choice));
  if (json) console.log(JSON.stringify({ groups }, null, 2));
  else console.log(groups.map(groupText).join('\n\n') || 'No workers are steered here.');
}

export async function drain(choice: Choice, word: string, draining: boolean): Promise<void> {
  const worker = readWorker('the worker', word);
  const someAreActive = await setDraining(filterOf(choice), worker, draining);
  console.log(`worker ${worker} takes ${draining ? 'no ' : ''}new connections`);
  if (!someAreActive) warn('every worker is draining, so new connections are refused');
}

export async function detach(choice: Choice): Promise<void> {
  console.log(`detached from ${(await releaseWorkers(filterOf(choice))).join(', ')}`);
}

function readWorker(what: string, word: string): number {
  return readOne(what, word, (text) => readInteger(text, 0, MAX_WORKERS - 1));
}

function groupText({ listen, server, service, workers, datagrams }: GroupStatus): string {
  const row = (cells: readonly (string | number)[]): string =>
    `  ${cells.map((cell, column) => String(cell).padEnd([8, 9, 10, 13][column] ?? 0)).join('')}`;
  const counts = Object.entries(datagrams).map(([outcome, count]) => `${outcome} ${grouped(count)}`);
  return [
    `workers on ${listen}, for server ${server} of ${service}`,
    row(['worker', 'pid', 'state', 'connections', 'sid']),
    ...workers.map(({ worker, pid, state, connections, sids }) =>
      row([worker, pid, state, grouped(connections), sids.join(' ') || 'shared']),
    ),
    `  datagrams: ${counts.join(', ')}`,
  ]
    .map(printable)
    .join('\n');
}
