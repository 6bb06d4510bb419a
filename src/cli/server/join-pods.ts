// What `join --pods` does.

import { once } from 'node:events';
import { log } from '../../agent/log.js';
import { readTableSize } from '../../config/schema.js';
import { Client } from '../../kubernetes/api/client.js';
import { PodJoiner } from '../../kubernetes/pods/joiner.js';
import { listSandboxes } from '../../kubernetes/pods/sandboxes.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { exitSoon } from '../exit.js';
import { readOne } from '../option-values.js';

export interface PodsChoice {
  kubeconfig?: string;
  namespaces?: string;
  'table-size'?: string;
}

/** Those of containerd and CRI-O. */
const NAMESPACES = '/run/netns';
/** The least, as each pod has a table of its own. */
const TABLE_SIZE = '65536';

export async function joinPods(choice: PodsChoice): Promise<void> {
  const { kubeconfig, namespaces: folder = NAMESPACES, 'table-size': size = TABLE_SIZE } = choice;
  const tableSize = readOne('--table-size', size, readTableSize);
  const client = new Client(kubeconfig);
  requirePrivilege();
  // A folder that is amiss is an error now, and not a line in the log later.
  listSandboxes(folder);

  const joiner = new PodJoiner(client, { folder, tableSize });
  joiner.start();
  log.info(`joining the pods in ${folder}`);
  await Promise.race(['SIGINT', 'SIGTERM'].map((signal) => once(process, signal)));
  await joiner.stop();
  log.info('stopped; the pods stay joined');
  exitSoon();
}
