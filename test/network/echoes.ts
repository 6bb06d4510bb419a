// For the tests of reloads, health and announcements: servers that live in the test's process, and their clients.
// They echo short headers, and answer long ones as QUIC servers do.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { retryModeOf } from '../../src/balancer/retry-mode.js';
import { isDrained, resultsOf } from '../../src/balancer/probe/availability.js';
import { isFailure } from '../../src/balancer/probe/findings.js';
import { serverCounts } from '../../src/balancer/observe/counters.js';
import { parseHeader, parseProxyHeader } from '../../src/index.js';
import { endpoint, VIP } from '../../testbed/addresses.js';
import { longHeader, shortHeader } from '../../testbed/frames.js';
import { addressesOf, type Lab, type Member } from '../../testbed/lab.js';
import { until, type Host, type Process } from '../../testbed/netns.js';
import { inspectBalancer } from '../support/inspect.js';
import { udpSocket } from '../support/udp.js';

export const QUICK_CHECKS = { interval: '100ms', rise: 2, fall: 6 };

/** A socket that keeps nothing in its inbox. */
export function listen(host: Host, address: string, port: number, onMessage) {
  const { socket } = udpSocket(host, address, port);
  return socket.removeAllListeners('message').on('message', (data, peer) => onMessage(data, peer, socket));
}

/** It listens on the service addresses too, so its lab is set up for direct return. */
export class EchoServer {
  /** While set, it still echoes, so that a test sees where packets go. */
  ignoresProbes = false;
  /** What its Version Negotiation lists, in hex. */
  versions = '00000001';
  readonly probes = [];
  echoed = 0;

  constructor(
    readonly host: Member,
    readonly number: number,
  ) {
    for (const address of [...addressesOf(host), VIP[4], VIP[6]]) this.listenOn(address, 443);
  }

  listenOn(address: string, port: number): void {
    listen(this.host, address, port, (received, peer, socket) => {
      const proxied = parseProxyHeader(received);
      const data = proxied?.payload ?? received;
      const header = parseHeader(data);
      const reply = (datagram) => socket.send(datagram, peer.port, peer.address);
      if (header.form === 'short') {
        this.echoed++;
        return reply(Buffer.concat([data, Buffer.of(this.number, peer.port >> 8, peer.port & 0xff)]));
      }
      this.probes.push({ to: address, from: peer.address, length: data.length, proxied, ...header });
      const rest = Buffer.from(this.versions, 'hex');
      if (!this.ignoresProbes) reply(longHeader({ version: 0, dcid: header.scid, scid: header.dcid, rest }));
    });
  }
}

/** Which server echoed a datagram, and the source port that it saw. */
export const readEcho = (echo: Buffer) => ({ server: echo.at(-3), port: echo.readUInt16BE(echo.length - 2) });

export const unroutableCid = () => Buffer.concat([Buffer.of(0xe7), randomBytes(7)]);

export const startEchoes = (lab: Lab) => lab.servers.map((host, index) => new EchoServer(host, index + 1));

/** A service with all the lab's servers. */
export function serviceOf(lab: Lab, { family = 4, serverFamily = family, ...rest } = {}) {
  return {
    name: 'web',
    listen: endpoint(VIP[family], 443),
    servers: lab.servers.map(({ name, address }) => ({ name, address: address[serverFamily] })),
    health: QUICK_CHECKS,
    // An echo would claim every connection.
    learn_cids: { search: false },
    ...rest,
  };
}

export const write = (lab: Lab, conf: object): string => lab.configure({ table_size: 65536, ...conf });

export function startAgent(lab: Lab, conf: object, ...moreInterfaces: string[]): Promise<Process> {
  write(lab, conf);
  return lab.attach(moreInterfaces);
}

export function attachOnce(lab: Lab, conf: object) {
  write(lab, conf);
  return lab.attachOnce();
}

export function stateOf(lab: Lab, service = 0) {
  return inspectBalancer(lab.balancer, (balancer) => {
    const placed = balancer.services[service];
    const servers = placed.servers.map((each) => ({
      name: each.server.name,
      drained: isDrained(balancer, each),
      unhealthy: resultsOf(balancer, placed.service, each).some(({ finding }) => isFailure(finding)),
      ...serverCounts(balancer, each.slot),
    }));
    const active = balancer.serviceState(placed.slot).get('retry_active') !== 0;
    return { name: placed.service.name, servers, retry: { mode: retryModeOf(balancer, placed), active } };
  });
}

/** Waits for the states of the first service's servers, such as `up unhealthy`. */
export async function reaches(lab: Lab, states: string): Promise<void> {
  const current = () => stateOf(lab).servers.map(({ unhealthy }) => (unhealthy ? 'unhealthy' : 'up'));
  await until(
    () => `${states}, not ${current()}`,
    () => current().join(' ') === states,
  );
}

let nextPort = 10_000;

/** Opens a flow from a port that was never used. Its function sends a CID, and gives the server's number. */
export function newFlow(lab: Lab, family = 4): (cid: Buffer) => Promise<number> {
  const socket = udpSocket(lab.client, family === 4 ? '0.0.0.0' : '::', nextPort++);
  return async (cid) => {
    await socket.send(shortHeader(cid), VIP[family], 443);
    return readEcho((await socket.receive()).data).server;
  };
}

/** The servers that get any of 60 new connections. Of three, one is passed over once in 10^10 times. */
export async function serversInUse(lab: Lab, family = 4): Promise<number[]> {
  const answers = [];
  // Yielding lets the servers answer their probes meanwhile.
  for (; answers.length < 60; await setImmediate()) answers.push(newFlow(lab, family)(unroutableCid()));
  return [...new Set(await Promise.all(answers))].sort();
}

export async function usesOnly(lab: Lab, numbers: number[], family = 4): Promise<void> {
  assert.deepEqual(await serversInUse(lab, family), numbers);
}

/** Waits until a server has had `count` more probes. */
export async function probed(server: EchoServer, count: number): Promise<void> {
  const wanted = server.probes.length + count;
  await until(`${count} probes at ${server.host.name}`, () => server.probes.length >= wanted);
}
