// Real HTTP/3 downloads from stock nginx that migrate in mid-transfer, without `stamp` and with it.
// scripts/demo.sh starts this as root.

import { requireCgroupV2 } from '../src/kernel/cgroup.js';
import { Lab } from '../testbed/lab.js';
import { cli, type Host, type Outcome } from '../testbed/netns.js';
import {
  downloads,
  FOR_NGINX,
  MIGRATE,
  newPool,
  SERVICE,
  stampAll,
  startNginxes,
  WORKERS,
  type Pool,
} from '../testbed/nginx-pool.js';
import { download } from '../testbed/peers.js';
import { fetchTrixie } from '../testbed/trixie.js';

const DOWNLOADS = 20;
const CLIENT_OPTIONS = [...MIGRATE, '--timeout=6s'];

const heading = (text: string): void => console.log(`== ${text}\n`);

function print({ name }: Host, args: string[], { stdout, stderr }: Outcome): void {
  console.log(`${name}$ quiclb-xdp ${args.join(' ')}\n${stdout}${stderr}`);
}

/** Runs quiclb-xdp on a host, and shows it as a terminal would. */
async function show(host: Host, ...args: string[]): Promise<void> {
  print(host, args, await cli(host, ...args).succeeded());
}

/** Returns how many were lost. */
async function migrate(pool: Pool): Promise<number> {
  const intact = await downloads(pool, DOWNLOADS, CLIENT_OPTIONS);
  console.log(`${intact} of ${DOWNLOADS} downloads arrived intact, and ${DOWNLOADS - intact} were lost\n`);
  return DOWNLOADS - intact;
}

/** The CIDs to which one more migrating download sends, from its client's log. */
async function cidsOfOneDownload({ lab, site }: Pool): Promise<string[]> {
  const { stderr } = await download(lab.client, site, {
    address: SERVICE,
    args: CLIENT_OPTIONS,
    verbose: true,
  });
  return [...new Set([...stderr.matchAll(/pkt tx .*dcid=0x(\w+) .*type=1RTT/g)].map(([, cid]) => cid))];
}

async function main(): Promise<void> {
  requireCgroupV2();
  heading(`A client, a balancer and two stock nginx with ${WORKERS} workers each, in network namespaces`);
  const lab = new Lab(FOR_NGINX);
  const pool = newPool(lab, await fetchTrixie());
  const { balancer } = lab;
  await startNginxes(pool);
  await show(balancer, 'attach', 'eth0', '--oneshot', '--mode', 'native', '-c', lab.configFile);

  heading("Without stamp. In mid-download, ngtcp2's client moves to a new port and a new connection ID");
  await migrate(pool);

  heading('With stamp, on the same running nginx');
  (await stampAll(pool)).forEach((outcome, n) =>
    print(lab.servers[n], ['stamp', '-c', lab.configFile], outcome),
  );
  const lost = await migrate(pool);
  if (lost > 0) throw new Error(`${lost} downloads were lost with stamp.`);

  heading("A connection's two IDs look unrelated, but with the key they name one server");
  for (const cid of await cidsOfOneDownload(pool))
    await show(balancer, 'cid', 'decode', cid, '-c', lab.configFile);

  heading('Who got what');
  await show(balancer, 'status', 'eth0');
  await show(lab.servers[0], 'stamp', '--status');

  heading('Cleaning up');
  await show(balancer, 'detach', 'eth0');
  await lab.net.close();
  console.log('With stamp, no migration was lost.');
}

// The network removes itself when this process exits, also on a signal.
await main().catch((error: Error & { signal?: string; remedy?: string }) => {
  // Ctrl-C reaches a set-up command too, which then fails first.
  if (error.signal === 'SIGINT') process.exit(130);
  console.error(`The demo failed: ${error.message}${error.remedy ? `\n  ${error.remedy}` : ''}`);
  process.exit(1);
});
