// What `controller` does. Only this and `join --pods` load the Kubernetes client, which takes a third of a second.

import { log } from '../../agent/log.js';
import type { AgentPart } from '../../agent/part.js';
import { attach } from '../../balancer/commands/attach.js';
import { findBalancer } from '../../balancer/find.js';
import { DEFAULTS } from '../../config/defaults.js';
import type { Prefix, Service } from '../../config/model.js';
import { readRoutingTable, readTableSize } from '../../config/schema.js';
import { isGroupAddress, isLoopback } from '../../config/values/address.js';
import { BadValue, readPrefix } from '../../config/values/readers.js';
import { Pool } from '../../kubernetes/addresses/pool.js';
import { Client } from '../../kubernetes/api/client.js';
import { Controller } from '../../kubernetes/controller.js';
import { type Settings, SOURCE } from '../../kubernetes/installer.js';
import { linkNamed } from '../../loader/interfaces.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { exitSoon } from '../exit.js';
import { readEach, readOne } from '../option-values.js';
import { reserveMetrics, runAgent } from './run-agent.js';

export interface ControllerArguments {
  iface: string[];
  pool: string[];
  kubeconfig?: string;
  announce?: string;
  'table-size'?: string;
  mode: 'auto' | 'native' | 'generic';
  metrics?: string;
}

export async function control(args: ControllerArguments): Promise<void> {
  const { mode, metrics } = args;
  // A pod's arguments can take a list from a variable only as one word.
  const interfaces = readEach('IFACE', args.iface, (name) => name.trim());
  const pool = new Pool(readEach('--pool', args.pool, readPool));
  const settings = readSettings(args);
  const client = new Client(args.kubeconfig);
  const ifindexes = interfaces.map((name) => linkNamed(name).index);
  requirePrivilege();

  const makeParts = async (): Promise<AgentPart[]> => [
    new Controller(client, pool, settings),
    ...(await reserveMetrics(metrics, interfaces)),
  ];
  const extraParts = await makeParts();
  const config = { ...settings, services: runningServices(ifindexes) };
  const { balancer, warnings } = await attach({
    interfaces,
    mode,
    config,
    source: SOURCE,
    forewarn: log.warning,
  });
  await runAgent(balancer, { warnings, extraParts, renewParts: makeParts });
  exitSoon();
}

function readPool(text: unknown): Prefix {
  const prefix = readPrefix(text);
  if (isLoopback(prefix.address) || isGroupAddress(prefix.address))
    throw new BadValue(
      `no client can reach ${prefix.address}`,
      'Give addresses that your network brings to the nodes.',
    );
  return prefix;
}

function readSettings({ announce, 'table-size': size }: ControllerArguments): Settings {
  const table = announce === undefined ? undefined : readOne('--announce', announce, readRoutingTable);
  return {
    tableSize: size === undefined ? DEFAULTS.tableSize : readOne('--table-size', size, readTableSize),
    ...(table && { announce: { table, withdrawMs: DEFAULTS.withdrawMs } }),
  };
}

/** They go on as they are until the API server has answered. */
function runningServices(ifindexes: readonly number[]): readonly Service[] {
  const balancer = findBalancer(({ links }) => links.some(({ ifindex }) => ifindexes.includes(ifindex)));
  try {
    return balancer?.config.services ?? [];
  } finally {
    balancer?.close();
  }
}
