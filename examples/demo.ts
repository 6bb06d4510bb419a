// Real HTTP/3 downloads from stock nginx that migrate in mid-transfer, by the hash and with the search.
// scripts/demo.sh starts this as root.

import { Lab } from '../testbed/lab.js';
import { cli, type Host } from '../testbed/netns.js';
import {
  downloads,
  FOR_NGINX,
  MIGRATE,
  newPool,
  SERVERS,
  SERVICE,
  startNginxes,
  WORKERS,
  type Pool,
} from '../testbed/nginx-pool.js';
import { surveyed } from '../testbed/survey.js';
import { fetchTrixie } from '../testbed/trixie.js';

const DOWNLOADS = 20;
const CLIENT_OPTIONS = [...MIGRATE, '--timeout=6s'];

const heading = (text: string): void => console.log(`== ${text}\n`);

/** Runs quiclb-xdp on a host, and shows it as a terminal would. */
async function show(host: Host, ...args: string[]): Promise<void> {
  const { stdout, stderr } = await cli(host, ...args).succeeded();
  console.log(`${host.name}$ quiclb-xdp ${args.join(' ')}\n${stdout}${stderr}`);
}

/** Returns how many were lost. */
async function migrate(pool: Pool, ports: string): Promise<number> {
  // No NAT hands a port out again within seconds of its last packet, but the client's kernel would.
  pool.lab.client.sysctl({ 'net.ipv4.ip_local_port_range': ports });
  const intact = await downloads(pool, DOWNLOADS, CLIENT_OPTIONS);
  console.log(`${intact} of ${DOWNLOADS} downloads arrived intact, and ${DOWNLOADS - intact} were lost\n`);
  return DOWNLOADS - intact;
}

async function main(): Promise<void> {
  heading(`A client, a balancer and two stock nginx with ${WORKERS} workers each, in network namespaces`);
  const lab = new Lab(FOR_NGINX);
  const pool = newPool(lab, await fetchTrixie());
  const { balancer } = lab;
  const servers = SERVERS.map(({ name, address }) => ({ name, address }));
  lab.configure({ services: [{ name: 'web', listen: `${SERVICE}:443`, servers }] });
  await startNginxes(pool);
  await show(balancer, 'attach', 'eth0', '--oneshot', '--mode', 'native', '-c', lab.configFile);

  heading("By the hash. In mid-download, ngtcp2's client moves to a new port and a new connection ID");
  await migrate(pool, '10000 29999');

  heading('With the search, which the agent runs. Nothing is installed on the servers');
  const agent = await lab.attach();
  console.log(`${balancer.name}$ quiclb-xdp attach eth0 -c ${lab.configFile} &\n${agent.stdout}`);
  await surveyed(lab);
  const lost = await migrate(pool, '30000 59999');
  if (lost > 0) throw new Error(`${lost} downloads were lost with the search.`);

  heading('Who got what');
  await show(balancer, 'status', 'eth0');

  heading('Cleaning up');
  await show(balancer, 'detach', 'eth0');
  await lab.net.close();
  console.log('With the search, no migration was lost.');
}

// The network removes itself when this process exits, also on a signal.
await main().catch((error: Error & { signal?: string; remedy?: string }) => {
  // Ctrl-C reaches a set-up command too, which then fails first.
  if (error.signal === 'SIGINT') process.exit(130);
  console.error(`The demo failed: ${error.message}${error.remedy ? `\n  ${error.remedy}` : ''}`);
  process.exit(1);
});
