// Holds downloads open while a test does something to their servers.
import { execFileSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../../testbed/netns.js';
import { downloads, FILE_OCTETS, type Pool } from '../../testbed/nginx-pool.js';
import { createSite, type Site } from '../../testbed/peers.js';

/** Late enough to come after `meanwhile`, and early enough to come before the download's end. */
export const MIGRATE_LATER = ['--change-local-addr=1200ms'];

/** How many downloads of the site's file have received something. */
function begun({ net, path }: Site): number {
  return readdirSync(net.folder)
    .filter((name) => name.startsWith('download-'))
    .filter((name) => statSync(join(net.folder, name, path), { throwIfNoEntry: false })?.size).length;
}

/** Starts downloads, stops their clients for as long as `meanwhile` takes, and returns how many arrive intact. */
export async function whileOpen(
  pool: Pool,
  count: number,
  args: string[],
  meanwhile: () => Promise<unknown>,
): Promise<number> {
  const { lab } = pool;
  const site = createSite(lab.net, FILE_OCTETS);
  const intact = downloads(pool, count, [...args, '--timeout=30s'], site);
  await until('the downloads to begin', () => begun(site) === count);
  const clients = execFileSync('ip', ['netns', 'pids', lab.client.namespace], { encoding: 'utf8' })
    .split('\n')
    .map(Number)
    .filter((pid) => pid > 0 && pid !== process.pid);
  clients.forEach((pid) => process.kill(pid, 'SIGSTOP'));
  try {
    await meanwhile();
  } finally {
    clients.forEach((pid) => process.kill(pid, 'SIGCONT'));
  }
  return intact;
}
