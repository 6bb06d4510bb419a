// A service with routes, and sockets that stand in for its servers.
import assert from 'node:assert/strict';
import { helloFor, initialsOf, newConnection, type Connection } from '../../testbed/client-hello.js';
import type { Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { countsIn, IPV4, IPV6 } from '../network/retry-peers.js';
import { udpSocket, type UdpSocket } from '../support/udp.js';

/** Each has its place in this list, plus one, as its server ID. */
export const SERVERS = [
  { name: 'default' },
  { name: 'api-1', group: 'api' },
  { name: 'api-2', group: 'api' },
  { name: 'api-spare', group: 'api', backup: true },
  { name: 'org', group: 'org' },
  { name: 'dns', group: 'dns' },
].map((server, index) => ({ ...server, address: `192.0.2.21:${8001 + index}`, sid: `0${index + 1}` }));

export const ROUTES = [
  { server_name: 'api.example.com', group: 'api' },
  { server_name: '*.example.org', group: 'org' },
  { server_name: '*.example.org', alpn: 'doq', group: 'dns' },
];

export function routedService(fields: object = {}): object {
  return {
    name: 'sites',
    listen: [IPV4.target, IPV6.target],
    health: false,
    cid_configs: [{ conf_id: 0, sid_len: 1, nonce_len: 6 }],
    servers: SERVERS,
    routes: ROUTES,
    ...fields,
  };
}

/** A CID that names one of SERVERS. */
export function cidOf(name: string, nonce = 0): Buffer {
  return Buffer.of(7, 1 + SERVERS.findIndex((each) => each.name === name), 1, 2, 3, 4, 5, nonce);
}

/** Opens the servers' sockets, and returns what a test does with them. */
export function standIns(lab: Lab) {
  const inboxes = SERVERS.map((_, index) => udpSocket(lab.servers[0], '192.0.2.21', 8001 + index).inbox);
  const socket = (family = IPV4): UdpSocket => udpSocket(lab.client, family.client);

  async function send(from: UdpSocket, datagrams: readonly Buffer[]): Promise<void> {
    const { service } = from.socket.address().family === 'IPv6' ? IPV6 : IPV4;
    await Promise.all(datagrams.map((datagram) => from.send(datagram, service, 443)));
  }

  /** Sends datagrams, and waits for exactly those, in this order, at one server. Returns its name. */
  async function deliver(datagrams: readonly Buffer[], from = socket()): Promise<string> {
    await send(from, datagrams);
    const counts = () => inboxes.map(({ length }) => length);
    await until(
      () => `${datagrams.length} datagrams, not ${counts()}, in ${JSON.stringify(countsIn(lab))}`,
      () => inboxes.flat().length >= datagrams.length,
      10_000,
    );
    const received = inboxes.map((inbox) => inbox.splice(0).map(({ data }) => data));
    const index = received.findIndex((each) => each.length > 0);
    assert.ok(received.flat().length === received[index].length, 'several servers got datagrams');
    assert.ok(Buffer.concat(received[index]).equals(Buffer.concat(datagrams)), 'changed, or out of order');
    return SERVERS[index].name;
  }

  const connect = (name: string | undefined, fields: Partial<Connection> = {}, from = socket()) =>
    deliver(initialsOf(helloFor(name), newConnection(fields)), from);

  return { socket, send, deliver, connect };
}

export const routingIn = async (lab: Lab) => (await lab.status()).services[0].routing;
