// For the Retry tests: their services, the balancer's counts, and stand-ins for clients and servers.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../../src/balancer/balancer.js';
import { layouts } from '../../src/balancer/layouts.js';
import { serviceCounts } from '../../src/balancer/observe/counters.js';
import { decodeCid } from '../../src/quic/cid/index.js';
import { CLIENT, endpoint, FORGED_SOURCES, onSubnet, SECOND_VIP } from '../../testbed/addresses.js';
import { Lab } from '../../testbed/lab.js';
import { until, type Process } from '../../testbed/netns.js';
import { ietfConfig } from '../quic/cid-configs.js';
import { hex, initial, readRetry } from '../quic/retry-inputs.js';
import { inspectBalancer } from '../support/inspect.js';
import { udpSocket, type UdpSocket } from '../support/udp.js';

export const FAMILIES = ([4, 6] as const).map((family) => ({
  name: `IPv${family}`,
  service: SECOND_VIP[family],
  client: CLIENT[family],
  moved: onSubnet(0, 3)[family],
  target: endpoint(SECOND_VIP[family], 443),
}));
export const [IPV4, IPV6] = FAMILIES;

const CID_KEY = '8f95f09245765f80256934e50c66207f';
export const tokenKey = (seq: number) => ({ seq, key: `0${seq}`.repeat(16), iv: `a${seq}`.repeat(12) });

/** Which of the lab's servers a CID names. */
export function serverNamedBy(cid: Buffer): number {
  return decodeCid([ietfConfig(2, 6, { key: hex(CID_KEY) })], cid).sid.readUInt16BE() - 1;
}

export function service({ family = IPV4, port = 443, retry = {}, ...rest } = {}) {
  return {
    name: `${family.name}-${port}`,
    listen: family.target.replace(/443$/, String(port)),
    forward: 'l2',
    health: false,
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, key: CID_KEY }],
    servers: [1, 2].map((n) => ({
      name: `web-${n}`,
      address: family === IPV4 ? `192.0.2.2${n}` : `2001:db8::2${n}`,
      sid: `000${n}`,
    })),
    retry: { mode: 'active', keys: [tokenKey(0)], ...retry },
    ...rest,
  };
}

/** The kernel's and the agent's counts for one service. */
export function countsOf(balancer: Balancer, index = 0): Record<string, number> {
  const { slot } = balancer.services[index];
  const { outcomes, events } = serviceCounts(balancer, slot);
  const counts = { ...outcomes, ...events };
  for (const [enumerator, place] of layouts().enum('agent_count')) {
    const name = enumerator.replace('AGENT_', '').toLowerCase();
    counts[name] = (counts[name] ?? 0) + balancer.serviceState(slot).get(`agent_counts[${place}]`);
  }
  return counts;
}

/** Its client has the `moved` addresses too. */
export function retryLab(): Lab {
  const lab = new Lab({
    forward: 'l2',
    services: Object.values(SECOND_VIP),
    links: { client: { addresses: 2 } },
  });
  lab.router.ip(`route add blackhole ${FORGED_SOURCES}`);
  return lab;
}

export function attach(lab: Lab, services: object[], ...options: string[]): Promise<Process> {
  lab.configure({ services });
  return lab.attach(options);
}

/** Returns once the agent, too, has the new configuration. */
export async function reload(lab: Lab, services: object[]): Promise<void> {
  lab.configure({ services });
  await lab.run('reload', 'eth0');
}

export async function detach(lab: Lab): Promise<void> {
  await lab.run('detach', 'eth0');
  await lab.agent!.exited;
}

export function countsIn(lab: Lab, index = 0): Record<string, number> {
  return inspectBalancer(lab.balancer, (balancer) => countsOf(balancer, index));
}

/** Does `action`, and waits for it to raise a count by one. */
export async function counted(lab: Lab, name: string, action: () => unknown, index = 0): Promise<void> {
  const expected = countsIn(lab, index)[name] + 1;
  await action();
  await until(
    () => `${name} to be ${expected} in ${JSON.stringify(countsIn(lab, index))}`,
    () => countsIn(lab, index)[name] === expected,
    10_000,
  );
}

/** A client with a port of its own. */
export function callerIn(lab: Lab, family = IPV4, port = 443): Caller {
  return new Caller(udpSocket(lab.client, family.client), family.service, port);
}

/** Stands in for the servers of an `l2` service. */
export function inboxesAt(lab: Lab, address = IPV4.service, port = 443): Inboxes {
  return new Inboxes(lab.servers.map((host) => udpSocket(host, address, port)));
}

export class Caller {
  readonly scid = Buffer.from('client');

  constructor(
    readonly socket: UdpSocket,
    private readonly address: string,
    private readonly port: number,
  ) {}

  /** Sends an Initial, and returns it. */
  async send(fields: Parameters<typeof initial>[0] = {}): Promise<Buffer> {
    const datagram = initial({ scid: this.scid, ...fields });
    await this.socket.send(datagram, this.address, this.port);
    return datagram;
  }

  /** Sends an Initial, and returns the Retry that answers it. */
  async retry(fields: Parameters<typeof initial>[0] = {}) {
    await this.send(fields);
    const { data, address, port } = await this.socket.receive();
    assert.deepEqual([address, port], [this.address, this.port]);
    return { ...readRetry(data), packet: data };
  }

  answer({ scid, token, version }: ReturnType<typeof readRetry>): Promise<Buffer> {
    return this.send({ dcid: scid, token, version });
  }

  /** For after a drop has been counted: only a datagram still on the wire could be missed. */
  async assertNoAnswer(): Promise<void> {
    await sleep(20);
    assert.deepEqual(this.socket.inbox, []);
  }
}

export class Inboxes {
  constructor(readonly sockets: UdpSocket[]) {}

  /** Waits for the next datagram, which must be this one and the only one. Returns the server that got it. */
  async only(datagram: Buffer): Promise<number> {
    await until('a datagram at a server', () => this.sockets.some(({ inbox }) => inbox.length > 0), 10_000);
    const server = this.sockets.findIndex(({ inbox }) => inbox.length > 0);
    assert.deepEqual(this.take(), [datagram]);
    return server;
  }

  take(): Buffer[] {
    return this.sockets.flatMap(({ inbox }) => inbox.splice(0).map(({ data }) => data));
  }
}
