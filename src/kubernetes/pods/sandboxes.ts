// Finds this node's pods by their addresses. A container runtime keeps a file for each pod's network namespace.

import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { checkFs, hasCode } from '../../kernel/libc.js';
import { inNamespace, OWN_NAMESPACE } from '../../kernel/namespaces.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { unlessGone } from '../../kernel/processes.js';

export interface Sandbox {
  readonly path: string;
  /** Differs for a namespace that has taken another's place. */
  readonly identity: string;
  readonly addresses: readonly string[];
}

/** Without the node's own namespace, which some runtimes list too. */
export function listSandboxes(folder: string): Sandbox[] {
  const remedy = "Name the folder of the pods' network namespaces with --namespaces.";
  const node = statSync(OWN_NAMESPACE);
  return checkFs(`read ${folder}`, () => readdirSync(folder), remedy).flatMap((name) => {
    const path = join(folder, name);
    const stats = unlessGone(() => statSync(path));
    // The file is an ordinary one until the runtime has mounted the namespace on it.
    if (stats?.dev !== node.dev || stats.ino === node.ino) return [];
    try {
      const addresses = inNamespace(path, listAddresses).map(({ address }) => address);
      return { path, identity: `${name} ${stats.ino}`, addresses };
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'EINVAL')) return [];
      throw error;
    }
  });
}
