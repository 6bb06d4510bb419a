// Under `join`, idle connections move to a cold balancer after the pool has doubled.
// Each then sends one request, and the same server must answer. Half are TCP to nginx, and half go to stand-ins with
// QUIC's headers and random CIDs, which resend after 200 ms. Half use IPv6, and all come from one /24 and one /48.
// The settings are the defaults, and the network checks sources.
//
//   scripts/long-run.sh cold-move [FLOWS] [RATE]
import { fileURLToPath } from 'node:url';
import { endpoint, FAMILIES } from '../../testbed/addresses.js';
import { markdownTable } from '../../testbed/markdown.js';
import { projectRoot, type Process } from '../../testbed/netns.js';
import { fetchTrixie } from '../../testbed/trixie.js';
import { JoinedLab, JoinedServer, SERVER_PORT } from '../network/joined.js';
import { Nginx } from '../site/nginx.js';
import type { Order, Round } from './idle-clients.js';

const FIRST_POOLS = [4, 8];
/** Many machines allow a process no more than 20,000 descriptors. */
const FLOWS_PER_PROCESS = 17_000;
const CLIENT_ADDRESSES = 48;
const PATIENCE_MS = 600_000;
const PLAIN_LINK = { peerGro: false };

const numbers = process.argv.slice(2);
const [flows = 100_000, rate = 10_000] = numbers.map(Number);
if (numbers.length > 2 || !numbers.every((text) => /^[1-9]\d{0,5}$/.test(text)) || process.getuid?.() !== 0) {
  console.error('Usage: scripts/long-run.sh cold-move [FLOWS] [RATE]');
  process.exit(2);
}

/** nginx takes TCP, and a stand-in with random CIDs takes QUIC. Every setting is the default. */
async function buildLab(servers: number): Promise<JoinedLab> {
  const links = {
    client: { ...PLAIN_LINK, addresses: CLIENT_ADDRESSES },
    router: PLAIN_LINK,
    server: PLAIN_LINK,
  };
  const lab = new JoinedLab({ balancers: 2, servers, links, top: { table_size: undefined } });
  const debian = await fetchTrixie();
  // A veth with XDP holds 256 frames, where a card holds thousands.
  for (const { link } of lab.balancers)
    link.peer.host.exec('tc', 'qdisc', 'add', 'dev', link.peer.name, 'root', 'pfifo', 'limit', '10000');
  for (const host of lab.servers) {
    lab.programs.push(new JoinedServer(host, true, false));
    const tcp = FAMILIES.map((family) => `${endpoint(host.address[family], SERVER_PORT)} backlog=4096`);
    // Its QUIC port only shows that it has started.
    await new Nginx(lab.net, debian, host, ['0.0.0.0:9443 quic', ...tcp], PATIENCE_MS / 1000).start();
  }
  return lab;
}

function startClients({ client }: JoinedLab): Process[] {
  const count = Math.ceil(flows / FLOWS_PER_PROCESS);
  const script = fileURLToPath(new URL('idle-clients.ts', import.meta.url));
  return Array.from({ length: count }, (_, n) => {
    const addresses = client.addresses.filter((_, index) => index % count === n);
    const order: Order = { flows: Math.floor((flows + n) / count), rate: rate / count, addresses };
    return client.spawn(process.execPath, ['--import', 'tsx', script, JSON.stringify(order)], {
      cwd: projectRoot,
    });
  });
}

/** Every connection asks once. The first time, it opens. */
async function askAll(clients: Process[], count: number): Promise<Round> {
  for (const { child } of clients) child.stdin.write('\n');
  const lines = await Promise.all(clients.map((each) => each.line(/^\{/, { count, timeoutMs: PATIENCE_MS })));
  const rounds: Round[] = lines.map((line) => JSON.parse(line));
  return {
    delays: rounds.flatMap(({ delays }) => delays).sort((a, b) => a - b),
    failures: rounds.flatMap(({ failures }) => failures),
    seconds: Math.max(...rounds.map(({ seconds }) => seconds)),
  };
}

const rows: string[][] = [];
for (const first of FIRST_POOLS) {
  const lab = await buildLab(2 * first);
  const [old, cold] = lab.balancers;
  const clients = startClients(lab);
  let rounds = 0;
  const measure = async (when: string) => {
    const { delays, failures, seconds } = await askAll(clients, ++rounds);
    const at = (share: number) => `${delays[Math.floor(share * (delays.length - 1))]?.toFixed(1)} ms`;
    const counts = [delays.length, failures.length, Math.round(delays.length / seconds)].map(String);
    rows.push([`${first} to ${2 * first}`, when, ...counts, at(0.5), at(0.99), at(1)]);
    if (failures.length === 0) return;
    console.log(`FAILED ${when}:`, failures.slice(0, 10));
    process.exitCode = 1;
  };

  lab.pool = lab.servers.slice(0, first);
  lab.write();
  await lab.join(lab.pool);
  await lab.startBalancer(old);
  await measure('opening');
  await measure('before the move');

  lab.pool = lab.servers;
  lab.write();
  await lab.join(lab.servers.slice(first));
  lab.kill(old);
  await lab.attach([], cold);
  lab.routeTo(cold);
  await measure('the move');
  const [{ outcomes, drops, events }] = (await lab.status(cold)).services;
  const counted = Object.entries({ ...outcomes, ...drops, ...events }).filter(([, count]) => count > 0);
  console.log(`With ${2 * first} servers, the cold balancer counted for QUIC:`, Object.fromEntries(counted));
  await measure('after the move');
  await lab.net.close();
}
const heads = ['Servers', 'Round', 'Answered', 'Lost', 'A second', 'Median', '99th percentile', 'Worst'];
console.log(`\n${markdownTable(heads, rows)}`);
process.exit();
