// The fleet's servers and its BGP, in namespaces:  client - router - switch - { lb-1, lb-2, lb-3, web-1, web-2 }

import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { familyOf } from '../../testbed/addresses.js';
import { Lab, type Member } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { certificate } from '../../testbed/peers.js';

/** As in conf.json. */
export const SERVICES = { direct: '203.0.113.10', nat: '203.0.113.11' };
const DIRECT_IPV6 = '2001:db8:f::10';

const beside = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

/** Starts the router and the servers. The router has no route to the services until a balancer announces one. */
export async function startFleet(): Promise<Lab> {
  const lab = new Lab({ balancers: 3, forward: 'l2', services: [SERVICES.direct, DIRECT_IPV6] });
  lab.routeTo();
  lab.configure(readFileSync(beside('conf.json')));
  lab.net.secretFile('cid.key', randomBytes(16).toString('hex'));
  // By ports as well as addresses, or one client would only ever use one balancer.
  lab.router.sysctl({ 'net.ipv4.fib_multipath_hash_policy': 1, 'net.ipv6.fib_multipath_hash_policy': 1 });
  startBird(lab, lab.router, 'router.bird.conf');

  const { certFile, keyFile } = certificate(lab.net);
  const start = (host: Member): Promise<string> => {
    const args = ['--import', 'tsx', beside('server.ts'), lab.configFile, host.name, certFile, keyFile];
    return host.spawn(process.execPath, args, { cwd: beside('.') }).line('listening');
  };
  await Promise.all(lab.servers.map(start));
  return lab;
}

function startBird({ net }: Lab, host: Member, config: string): void {
  const bird = host.spawn('bird', ['-f', '-c', beside(config), '-s', `${net.folder}/${host.name}.ctl`]);
  void bird.exited.then(({ status, stderr }) => status && console.error(`BIRD on ${host.name}: ${stderr}`));
}

/** The router hears of a balancer once BIRD runs there. */
export function announce(lab: Lab, balancer: Member): void {
  startBird(lab, balancer, 'balancer.bird.conf');
}

/** As if its cable were pulled. */
export function cutOff({ link: { peer } }: Member): void {
  peer.host.ip(`link set ${peer.name} down`);
}

/** Waits until the router sends every service address to exactly these balancers. */
export async function routesThrough({ router }: Lab, balancers: readonly Member[]): Promise<void> {
  const nextHops = (address: string): string => {
    const routes = router.exec('ip', `-${familyOf(address)}`, 'route', 'show', address);
    const names = [...routes.matchAll(/via \S+[.:](\d+) /g)].map(([, last]) => `lb-${Number(last) - 1}`);
    return names.sort().join(', ');
  };
  const wanted = balancers.map(({ name }) => name).join(', ');
  const current = (): string[] => [...Object.values(SERVICES), DIRECT_IPV6].map(nextHops);
  await until(
    () => `the router to use ${wanted}, not ${current().join('; ')}`,
    () => current().every((hops) => hops === wanted),
  );
}
