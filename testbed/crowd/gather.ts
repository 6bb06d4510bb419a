// Puts a crowd behind a lab's router, and its stand-in servers on the lab's.
import { FORGED_SOURCES, SECOND_VIP } from '../addresses.js';
import { Lab, type Member } from '../lab.js';
import { Crowd } from './crowd.js';
import { CrowdServer } from './server.js';

export const SERVICE = { address: SECOND_VIP[4], port: 443 };

/** The servers route this to the balancer, for `nat_source`. */
export const SPARE_SOURCES = '198.51.100.64/26';

export interface Gathering {
  readonly lab: Lab;
  readonly forward: 'nat' | 'l2';
  readonly servers: { host: Member; listensOn: string; mock: CrowdServer }[];
  readonly crowd: Crowd;
}

export function gather(forward: 'nat' | 'l2', serverCount: number, clientCount: number): Gathering {
  const links = { router: { peerGro: false }, server: { peerGro: false } };
  const lab = new Lab({ servers: serverCount, forward, services: [SERVICE.address], families: [4], links });
  lab.router.ip(`route add blackhole ${FORGED_SOURCES}`);
  const servers = lab.servers.map((host, index) => {
    host.ip(`route add ${SPARE_SOURCES} via ${lab.balancer.address[4]}`);
    const listensOn = forward === 'l2' ? SERVICE.address : host.address[4];
    return { host, listensOn, mock: new CrowdServer(index + 1, host, listensOn, SERVICE.port) };
  });
  const mocks = servers.map(({ mock }) => mock);
  const crowd = new Crowd(lab.router.link, { ...SERVICE, mac: lab.balancer.link.mac }, mocks, clientCount);
  return { lab, forward, servers, crowd };
}

/** With no agent, since the servers answer only while the crowd is being run. */
export async function attach({ lab, forward }: Gathering, top = {}, settings = {}): Promise<void> {
  const servers = lab.servers.map(({ name, address }) => ({ name, address: address[4] }));
  const service = { listen: `${SERVICE.address}:${SERVICE.port}`, forward, servers, ...settings };
  lab.configure({ ...top, services: [service] });
  await lab.attachOnce();
}

/** The service's outcomes, drops and events, from `status`. */
export async function countsIn(lab: Lab): Promise<Record<string, number>> {
  const [{ outcomes, drops, events }] = (await lab.status()).services;
  return { ...outcomes, ...drops, ...events };
}
