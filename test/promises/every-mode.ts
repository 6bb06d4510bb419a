// A service for each mode and family, with its servers and clients, run by the commands of any release.
import { endpoint, FAMILIES, serverAddress } from '../../testbed/addresses.js';
import { holdAddresses, replyThrough } from '../../testbed/forwarding.js';
import { addressesOf, type Lab, type Member } from '../../testbed/lab.js';
import type { Host, Process } from '../../testbed/netns.js';
import { programIn } from '../../testbed/release.js';
import { udpSocket } from '../support/udp.js';
import { Connection, Server } from './peers.js';

export const SERVER_PORTS = { nat: 8443, dnat: 9443, l2: 443, ipip: 443, gue: 443 };
const METRICS = '127.0.0.1:9464';

export const SERVICES = Object.keys(SERVER_PORTS).flatMap((forward, index) =>
  FAMILIES.map((family) => ({
    name: `${forward}-${family}`,
    forward,
    family,
    address: family === 4 ? `203.0.113.${10 + index}` : `2001:db8:f::${10 + index}`,
    port: 443,
  })),
);

const CONF = {
  services: SERVICES.map(({ name, forward, family, address, port }) => ({
    name,
    forward,
    listen: endpoint(address, port),
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 5, key_file: 'cid.key' }],
    // The servers live in the test's process, and must not fail their checks while it is busy.
    health: { fall: 100 },
    retry: { lifetime: '5m', keys: [{ seq: 1, key_file: 'token.key', iv: 'a1'.repeat(12) }] },
    servers: [1, 2].map((number) => ({
      name: `web-${number}`,
      address: endpoint(serverAddress(number - 1)[family], SERVER_PORTS[forward]),
      sid: `000${number}`,
    })),
  })),
};

/** Starts the `quiclb-xdp` of a built tree. */
export const start = (root: string, host: Host, ...args: string[]): Process =>
  host.spawn(process.execPath, [programIn(root), ...args]);

export const output = async (root: string, host: Host, ...args: string[]): Promise<string> =>
  (await start(root, host, ...args).succeeded()).stdout;

export function setUp(lab: Lab): void {
  lab.configure(CONF);
  lab.net.file('cid.key', '8f95f09245765f80256934e50c66207f\n');
  lab.net.file('token.key', Buffer.alloc(16, 0x9c));
  const direct = SERVICES.filter(({ forward }) => SERVER_PORTS[forward] === 443).map(
    ({ address }) => address,
  );
  const fromDnat = `ipproto 17 sport ${SERVER_PORTS.dnat}`;
  for (const host of lab.servers) {
    holdAddresses(host, direct);
    replyThrough(host, lab.balancer.address, { 4: fromDnat, 6: fromDnat });
  }
}

/** The servers stay on the library and the `decap` of this tree, whatever the balancer runs. */
export async function startServers(lab: Lab, root: string): Promise<Server[]> {
  const { loadServer } = await import(`${root}/dist/index.js`);
  const startOn = async (host: Member) => {
    const [server, unwrapping] = [new Server(host.name), decap(lab, root, host)];
    for (const { name, forward, family, address } of SERVICES) {
      const { cids } = await loadServer(lab.configFile, { service: name, server: host.name });
      const port = SERVER_PORTS[forward];
      server.listen(host, port === 443 ? address : host.address[family], port, () => cids.next());
    }
    await unwrapping;
    return server;
  };
  return Promise.all(lab.servers.map(startOn));
}

export function decap(lab: Lab, root: string, host: Host): Promise<string> {
  return output(root, host, 'decap', 'eth0', '-c', lab.configFile, '--from', ...addressesOf(lab.balancer));
}

export async function attach(lab: Lab, root: string): Promise<Process> {
  const agent = start(root, lab.balancer, 'attach', 'eth0', '-c', lab.configFile, '--metrics', METRICS);
  await agent.line(/^attached/);
  return agent;
}

/** Waits for the port, which an agent gets only once its predecessor has let go of it. */
export async function metricsOf(lab: Lab): Promise<string> {
  const script = `
    for (let tries = 0; tries < 300; tries++) {
      const response = await fetch('http://${METRICS}/metrics').catch(() => undefined);
      if (response?.ok) {
        console.log(await response.text());
        break;
      }
      await new Promise((resolve) => setTimeout(resolve, 100));
    }`;
  return (await lab.balancer.node(script).succeeded()).stdout;
}

let nextPort = 10_000;

export function newConnection(lab: Lab, service: (typeof SERVICES)[number], routable: boolean): Connection {
  const bind = () => udpSocket(lab.client, service.family === 4 ? '0.0.0.0' : '::', nextPort++);
  return new Connection(bind, service, routable);
}

/** For each service, a connection on each server with each kind of CID. */
export async function openEveryKind(lab: Lab): Promise<Connection[]> {
  const onEachServer = async (service, routable) => {
    const found = new Map<string, Connection>();
    for (let tries = 0; found.size < lab.servers.length; tries++) {
      if (tries === 40) throw new Error(`40 connections to ${service.name} all reached one server`);
      const connection = await newConnection(lab, service, routable).open();
      found.set(connection.first.server, connection);
    }
    return [...found.values()];
  };
  const kinds = SERVICES.flatMap((service) => [onEachServer(service, true), onEachServer(service, false)]);
  return (await Promise.all(kinds)).flat();
}
