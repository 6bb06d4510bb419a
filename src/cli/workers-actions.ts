// What each form of `workers` does.

import type { Config, Endpoint } from '../config/model.js';
import { counted, grouped, listed, printable, quote } from '../config/text.js';
import { readInteger, readListenAddress } from '../config/values.js';
import { UsageError } from '../errors.js';
import { listAddresses } from '../kernel/addresses.js';
import { type Selected, selectServer, selectServices } from '../library/select.js';
import { endpointsOf } from '../library/server.js';
import { adoptWorkers } from '../server/workers/adopt.js';
import { releaseWorkers, setDraining, workersStatus } from '../server/workers/control.js';
import type { GroupFilter, GroupStatus } from '../server/workers/control.js';
import { MAX_WORKERS, Roster } from '../server/workers/roster.js';
import { readEach, readOne } from './option-values.js';
import { loadAndWarn, warn } from './shared.js';
import type { AttachArguments, Choice } from './workers.js';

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
  const { config } = await loadAndWarn(args.config);
  const { service, server } = thisServer(config, args);
  const roster = new Roster(service, server);
  const seats = await adoptWorkers({
    roster,
    endpoints: listen ?? endpointsOf(service, server),
    pids,
    first,
  });

  console.log(`attached to ${counted(new Set(seats.map(({ worker }) => worker)).size, 'worker')}`);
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

/** Without --server, the one that has an address of this host. */
function thisServer(config: Config, { server, service }: Choice): Selected {
  if (server !== undefined) return selectServer(config, { server, service });
  const local = new Set(listAddresses().map(({ address }) => address));
  const found = selectServices(config, service).flatMap((service) =>
    service.servers.filter(({ address }) => local.has(address)).map((server) => ({ service, server })),
  );
  if (found.length === 1) return found[0];
  const names = found
    .slice(0, 10)
    .map(({ service, server }) => `${quote(server.name)} in ${quote(service.name)}`);
  throw new UsageError(
    found.length === 0
      ? 'no server in the configuration has an address of this host'
      : `several servers have an address of this host: ${listed(names, 'and')}`,
    'Name one with --server, and with --service if several have it.',
  );
}

function readWorker(what: string, word: string): number {
  return readOne(what, word, (text) => readInteger(text, 0, MAX_WORKERS - 1));
}

function listenOf({ listen }: Choice): Endpoint[] | undefined {
  return listen && readEach('--listen', listen, readListenAddress).flatMap(({ endpoints }) => endpoints);
}

function filterOf(choice: Choice): GroupFilter {
  return { server: choice.server, service: choice.service, listen: listenOf(choice) };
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
