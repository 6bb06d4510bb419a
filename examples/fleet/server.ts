// One server of the fleet, for both services.    server.ts CONF.JSON NAME CERT.PEM KEY.PEM

import type { RemoteInfo, Socket } from 'node:dgram';
import { EventEmitter } from 'node:events';
import { loadServer, parseProxyHeader } from 'quiclb-xdp';
import { bind } from '../common/quiche.js';
import { serve } from '../server/serve.js';

const MAX_CLIENTS = 10_000;

/**
 * Behind `nat`, a flow that moves to another balancer arrives from a new address. To QUIC that is a
 * migration, after which quiche 0.18 never resends all that was lost on the old path. This shows it the
 * client of the PROXY header instead, and replies through whichever balancer that client last came by.
 */
function throughAnyBalancer(socket: Socket): Socket {
  const balancers = new Map<string, RemoteInfo>();
  const events = new EventEmitter();
  socket.on('message', (datagram, balancer) => {
    const client = parseProxyHeader(datagram)?.client;
    if (!client) return;
    const key = `${client.address} ${client.port}`;
    balancers.delete(key);
    balancers.set(key, balancer);
    if (balancers.size > MAX_CLIENTS) balancers.delete(balancers.keys().next().value!);
    events.emit('message', datagram, client);
  });

  return Object.assign(events, {
    address: () => socket.address(),
    send(
      data: Buffer,
      offset: number,
      length: number,
      port: number,
      address: string,
      done: () => void,
    ): void {
      const balancer = balancers.get(`${address} ${port}`);
      if (balancer) socket.send(data, offset, length, balancer.port, balancer.address, done);
    },
  }) as unknown as Socket;
}

const [configFile, server, certFile, keyFile] = process.argv.slice(2);
for (const service of ['direct', 'nat']) {
  const setup = await loadServer(configFile, { server, service });
  for (const socket of await Promise.all(setup.listen.map(bind)))
    serve(setup.proxyProtocol ? throughAnyBalancer(socket) : socket, { setup, certFile, keyFile });
}
console.log('listening');
