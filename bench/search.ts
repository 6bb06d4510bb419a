// What searches cost: a balancer that knows nothing takes over 100,000 flows, each of which then sends one packet.

import { readFileSync } from 'node:fs';
import { countsIn, gather, SERVICE } from '../testbed/crowd/gather.js';
import { surveyed } from '../testbed/survey.js';
import { printTable } from './report.js';

const FLOWS = 100_000;
const SERVERS = 4;
const BUDGETS = { off: false, 'the default': true, 'no limit': 1_000_000 };
/** The unit of the times in /proc. */
const TICKS_A_SECOND = 100;

/** Of all its threads, with the kernel's work in their calls, where the offers are forwarded. */
function cpuSeconds(pid: number): number {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13);
  return (Number(user) + Number(system)) / TICKS_A_SECOND;
}

async function takeOver(search: boolean | number): Promise<string[]> {
  const { lab, crowd, servers } = gather('nat', SERVERS, FLOWS);
  for (const { mock } of servers) mock.knowsItsOwn = true;
  const answering = setInterval(() => servers.forEach(({ mock }) => mock.serve()), 20);
  try {
    const listen = `${SERVICE.address}:${SERVICE.port}`;
    const addresses = lab.servers.map(({ address }) => address[4]);
    lab.configure({ services: [{ listen, servers: addresses, learn_cids: { search } }] });
    await lab.attachOnce();
    const connections = await crowd.open(FLOWS);
    await lab.run('detach', 'eth0');
    const agent = await lab.attach();
    if (search) await surveyed(lab);

    const [start, cpu] = [performance.now(), cpuSeconds(agent.pid)];
    await crowd.ping(connections);
    const [seconds, spent] = [(performance.now() - start) / 1000, cpuSeconds(agent.pid) - cpu];
    const found = (await countsIn(lab)).searches_found;
    // Behind `nat`, every server sees a new port.
    const lost = [...crowd.harmed.values()].filter((harm) => harm !== 'changed source').length;
    return [
      seconds.toFixed(2),
      String(lost),
      String(found),
      found > FLOWS / 2 ? (found / spent).toFixed(0) : '',
    ];
  } finally {
    clearInterval(answering);
    await lab.net.close();
  }
}

export async function benchSearch(): Promise<void> {
  const rows: string[][] = [];
  for (const [title, search] of Object.entries(BUDGETS)) rows.push([title, ...(await takeOver(search))]);
  const header = ['Budget', 'Seconds', 'Lost', 'Searches', "Searches a second of the agent's CPU"];
  printTable(`A takeover of 100,000 flows to ${SERVERS} servers behind nat`, header, rows);
}
