// Real QUIC connections that change address and connection ID in mid-transfer, through the balancer.
// scripts/demo.sh starts this as root.

import { runExampleClient, startExampleServer } from '../test/support/examples.js';
import { cli, type Process } from '../test/support/netns.js';
import type { DownloadResult } from './client/download.js';
import { buildLab, CLIENT_ADDRESSES, FILE_OCTETS, type Lab, SERVICE } from './demo/lab.js';

const heading = (text: string): void => console.log(`== ${text}\n`);

/** Runs quiclb-xdp on the balancer, and shows it as a terminal would. */
async function show({ balancer }: Lab, ...args: string[]): Promise<void> {
  console.log(`$ quiclb-xdp ${args.join(' ')}`);
  const { stdout, stderr } = await cli(balancer, ...args).succeeded();
  console.log(stdout + stderr);
}

async function attach({ balancer, configFile }: Lab): Promise<Process> {
  const args = ['attach', 'eth0', '--mode', 'native', '-c', configFile];
  console.log(`$ quiclb-xdp ${args.join(' ')} &`);
  const agent = cli(balancer, ...args);
  await agent.line('attached');
  console.log(agent.stdout + agent.stderr);
  return agent;
}

/** Downloads the file on several connections, each of which migrates halfway. */
async function transfer(
  { client, file }: Lab,
  connections: number,
  retried: boolean,
): Promise<DownloadResult[]> {
  const [from, to] = CLIENT_ADDRESSES;
  const options = ['--file', file, '--from', from, '--move', 'migrate', '--move-to', to];
  const results = await runExampleClient(client, SERVICE, ...options, '--connections', String(connections));
  for (const result of results) {
    if (!result.ok || !result.migrated || result.retried !== retried) {
      throw new Error(`A connection did not go as it should: ${JSON.stringify(result)}`);
    }
    const paths = result.paths.map(({ address, port, cid }) => `${address}:${port} ${cid}`);
    console.log(`${retried ? 'Retry, ' : ''}${paths.join(' -> ')}  ${result.server}, intact`);
  }
  console.log();
  return results;
}

/** What each server says that it did, from its own log. */
function showServers(lab: Lab, servers: readonly Process[]): void {
  servers.forEach(({ stdout }, index) => {
    const events = stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
    const accepted = events.filter(({ event }) => event === 'accepted');
    const retried = accepted.filter(({ retried }) => retried);
    console.log(
      `${lab.servers[index].name} accepted ${accepted.length}, ${retried.length} of them with a Retry token`,
    );
  });
  console.log();
}

async function main(): Promise<void> {
  heading('A client, a balancer and three quiche servers, each in a network namespace');
  const lab = buildLab();
  const { net, configFile, file } = lab;
  const servers = await Promise.all(
    lab.servers.map((host) => startExampleServer(net, host, configFile, host.name, '--file', file)),
  );
  const agent = await attach(lab);

  heading(
    `Six downloads of ${FILE_OCTETS / 1e6} MB. Halfway, each moves to a new address and a new connection ID`,
  );
  const [{ paths }] = await transfer(lab, 6, false);
  console.log('The two IDs of a connection look unrelated, but with the key they name one server:\n');
  for (const { cid } of paths) await show(lab, 'cid', 'decode', cid, '-c', configFile);

  heading('With Retry on, a client must prove its address before any server hears of it');
  await show(lab, 'retry', 'eth0', 'active');
  await transfer(lab, 3, true);

  heading('Who got what');
  showServers(lab, servers);
  await show(lab, 'status', 'eth0');

  heading('Cleaning up');
  await agent.stop();
  await show(lab, 'detach', 'eth0');
  await net.close();
  console.log('Every download finished on the server where it began.');
}

// The network removes itself when this process exits, also on a signal.
await main().catch((error: Error & { signal?: string }) => {
  // Ctrl-C reaches a set-up command too, which then fails first.
  if (error.signal === 'SIGINT') process.exit(130);
  console.error(`The demo failed. ${error.message}`);
  process.exit(1);
});
