// Real QUIC transfers through a fleet, while one balancer is cut off and another joins.
// run.sh starts this as root.

import { resultsOf, startExampleClient } from '../../testbed/examples.js';
import type { Lab, Member } from '../../testbed/lab.js';
import { cli, type Process } from '../../testbed/netns.js';
import { announce, cutOff, routesThrough, SERVICES, startFleet } from './fleet.js';

const TRANSFERS = 50;
const TRANSFER_OPTIONS = ['--size', '200000', '--seconds', '12', '--timeout', '30'];

/** Shows how a balancer found the servers of the flows that it has seen. */
async function showFlows(lab: Lab, host: Member): Promise<void> {
  for (const { name, events, outcomes } of (await lab.status(host)).services) {
    const routed = `${outcomes.forward_cid} packets routed by CID and ${outcomes.forward_hash} by hash`;
    console.log(`  ${host.name}, ${name}: ${events.flows_created} flows, ${routed}`);
  }
}

async function showResults(service: string, client: Process): Promise<boolean> {
  const results = await resultsOf(client);
  const failed = results.filter(({ ok }) => !ok);
  console.log(`${service}: ${results.length - failed.length} of ${TRANSFERS} transfers finished intact`);
  for (const { error, octets } of failed) console.log(`  after ${octets} octets: ${error}`);
  return results.length - failed.length === TRANSFERS;
}

async function main(): Promise<void> {
  const lab = await startFleet();
  const [first, second, third] = lab.balancers;
  await Promise.all(lab.balancers.map((balancer) => lab.attach([], balancer)));
  announce(lab, first);
  announce(lab, second);
  await routesThrough(lab, [first, second]);
  console.log('The router has learnt the service addresses from lb-1 and lb-2');

  const clients = Object.entries(SERVICES).map(([service, address]) => {
    const options = ['--connections', String(TRANSFERS), ...TRANSFER_OPTIONS];
    return { service, client: startExampleClient(lab.client, `${address}:443`, ...options) };
  });
  await Promise.all(clients.map(({ client }) => client.line('connected')));
  console.log(`${TRANSFERS} transfers are under way over direct return, and ${TRANSFERS} over nat`);

  cutOff(first);
  announce(lab, third);
  console.log('lb-1 is cut off, and lb-3 joins');
  await routesThrough(lab, [second, third]);
  console.log('The router now uses lb-2 and lb-3');

  const finished = await Promise.all(clients.map(({ service, client }) => showResults(service, client)));
  for (const balancer of lab.balancers) await showFlows(lab, balancer);

  const detach = cli(second, 'detach', 'eth0');
  await routesThrough(lab, [third]);
  await detach.succeeded();
  console.log('lb-2 has detached, and the router uses lb-3 alone');

  await lab.net.close();
  if (!finished.every(Boolean)) process.exitCode = 1;
}

// The network removes itself when this process exits, also on a signal.
await main().catch((error: Error) => {
  console.error(`The example failed. ${error.message}`);
  process.exit(1);
});
