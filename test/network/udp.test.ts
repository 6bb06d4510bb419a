// Plain UDP between real sockets, in datagrams that need fragments.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { endpoint, VIP } from '../../testbed/addresses.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import { attachOnce, listen } from './echoes.js';

describe('a large datagram of plain UDP', function () {
  let lab;

  afterEach(() => lab?.net.close());

  for (const [forward, family, serverFamily, learns, narrowMtu] of [
    ['nat', 4, 4],
    ['nat', 6, 6, 'server', 1400],
    ['nat', 6, 4, 'server'],
    ['nat', 4, 6, 'client'],
    ['dnat', 4, 4, undefined, 1400],
    ['l2', 6, 6],
    ['ipip', 4, 4, 'client'],
    ['gue', 6, 4, 'client'],
  ]) {
    const narrow = narrowMtu ? `, and a link of ${narrowMtu} before the client` : '';
    it(`is echoed over ${forward}, from IPv${family} to IPv${serverFamily}${narrow}`, async function () {
      needs(this, ...LAB_TOOLS);
      lab = new Lab({ forward, servers: 1 });
      const [server] = lab.servers;
      const client = narrowMtu ? lab.addClient('far', { mtu: narrowMtu }) : lab.client;
      const servers = [server.address[serverFamily]];
      await attachOnce(lab, {
        services: [{ listen: endpoint(VIP[family], 7), protocols: ['udp'], forward, servers, health: false }],
      });
      if (forward === 'ipip' || forward === 'gue') await lab.decap();
      const address = forward.endsWith('nat') ? servers[0] : VIP[family];
      listen(server, address, 7, (data, peer, socket) => socket.send(data, peer.port, peer.address));

      const [socket, payload] = [udpSocket(client, client.address[family]), randomBytes(4000)];
      await socket.send('small', VIP[family], 7);
      await socket.receive();

      // As on any narrow path, the first is lost, and teaches its sender the size.
      if (learns) {
        const learner = learns === 'client' ? client : server;
        const peer =
          learner === client
            ? VIP[family]
            : (forward === 'nat' ? lab.balancer : client).address[serverFamily];
        await socket.send(payload, VIP[family], 7);
        await until('a path MTU', () => / mtu /.test(learner.ip(`route get ${peer}`)));
      }
      await socket.send(payload, VIP[family], 7);
      assert.deepEqual((await socket.receive()).data, payload);
    });
  }
});
