// For the tests of status, trace and metrics: a service on the balancer's own address, and sockets as its peers.
import { balancerAddress, CLIENT } from '../../testbed/addresses.js';
import type { Lab } from '../../testbed/lab.js';
import type { Process } from '../../testbed/netns.js';
import { initial } from '../quic/retry-inputs.js';
import { udpSocket } from '../support/udp.js';

export const { 4: VIP4, 6: VIP6 } = balancerAddress(0);
export const { 4: CLIENT4, 6: CLIENT6 } = CLIENT;
export const METRICS = '127.0.0.1:9464';
export const TOKEN_KEY = { seq: 0, key: '5a'.repeat(16), iv: 'c3'.repeat(12) };

export const server = (n: number, rest = {}) => ({
  name: `web-${n}`,
  address: `192.0.2.2${n}:8443`,
  sid: `000${n}`,
  ...rest,
});

export const service = (rest = {}) => ({
  name: 'web',
  listen: [`${VIP4}:443`, `[${VIP6}]:443`],
  cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6 }],
  health: false,
  servers: [server(1), server(2)],
  ...rest,
});

export const cidOf = (n: number): string => `08000${n}a1a2a3a4a5a6`;
export const shortHeader = (cid: string): Buffer => Buffer.from(`40${cid}`.padEnd(200, 'e'), 'hex');

export const configure = (lab: Lab, ...services: object[]): string => lab.configure({ services });

export function startAttach(lab: Lab, services: object[], ...options: string[]): Process {
  return lab.start('attach', 'eth0', '-c', configure(lab, ...services), ...options);
}

export const output = async (lab: Lab, ...args: string[]): Promise<string> => (await lab.run(...args)).stdout;

export type Peers = ReturnType<typeof openPeers>;

/** A client's socket, and one on each server. */
export function openPeers(lab: Lab) {
  const client = udpSocket(lab.client, CLIENT4);
  const servers = lab.servers.map((host) => udpSocket(host, host.address[4], 8443));
  return {
    client,
    servers,
    /** Sends 100 octets with the CID of a server, and waits for them there. */
    async sendTo(n: number, from = client, address = VIP4) {
      await from.send(shortHeader(cidOf(n)), address, 443);
      return servers[n - 1].receive();
    },
    /** Sends an Initial, and waits for the Retry. */
    async drawRetry(): Promise<void> {
      await client.send(initial({}), VIP4, 443);
      await client.receive();
    },
  };
}

/** HTTP requests from within the balancer's host, one after another. */
export async function getAll(lab: Lab, paths: string[], { address = METRICS, method = 'GET' } = {}) {
  const script = `
    const [method, ...urls] = process.argv.slice(1), answers = [];
    for (const url of urls) {
      const response = await fetch(url, { method });
      answers.push({ status: response.status, type: response.headers.get('content-type'), body: await response.text() });
    }
    console.log(JSON.stringify(answers));`;
  const urls = paths.map((path) => `http://${address}${path}`);
  return JSON.parse((await lab.balancer.node(script, method, ...urls).succeeded()).stdout);
}

export const get = async (lab: Lab, path: string, options = {}) => (await getAll(lab, [path], options))[0];
