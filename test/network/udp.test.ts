// Plain UDP between real sockets, in datagrams that need fragments.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { KEY } from '../../testbed/join-frames.js';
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
    ['join', 4, 6, 'client'],
    ['join', 6, 4, 'client'],
  ]) {
    const narrow = narrowMtu ? `, and a link of ${narrowMtu} before the client` : '';
    it(`is echoed over ${forward}, from IPv${family} to IPv${serverFamily}${narrow}`, async function () {
      needs(this, ...LAB_TOOLS);
      lab = new Lab({ forward, servers: 1 });
      const [server] = lab.servers;
      const client = narrowMtu ? lab.addClient('far', { mtu: narrowMtu }) : lab.client;
      const servers = [server.address[serverFamily]];
      const service = {
        listen: endpoint(VIP[family], 7),
        protocols: ['udp'],
        forward,
        servers,
        health: false,
      };
      await attachOnce(lab, {
        services: [{ ...service, ...(forward === 'join' && { tunnel: { key: KEY } }) }],
      });
      if (forward === 'join') await lab.join();
      if (forward === 'ipip' || forward === 'gue') await lab.decap();
      const address =
        forward === 'join' ? server.address[family] : forward.endsWith('nat') ? servers[0] : VIP[family];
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

  it('returns from a joined server in any size, which loses only its first whole one that is too big to wrap', async function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ forward: 'join', servers: 1, sourceCheck: true });
    const [{ client }, [server]] = [lab, lab.servers];
    const service = { protocols: ['udp'], forward: 'join', tunnel: { key: KEY }, health: false };
    const addresses = FAMILIES.map((family) => endpoint(VIP[family], 7));
    await attachOnce(lab, { services: [{ ...service, listen: addresses, servers: [server.address[4]] }] });
    await lab.join();
    const answer = randomBytes(65_000);

    for (const family of FAMILIES) {
      listen(server, server.address[family], 7, (size, peer, socket) =>
        socket.send(answer.subarray(0, Number(size)), peer.port, peer.address),
      );
      const socket = udpSocket(client, client.address[family]);
      const fetch = async (size: number) => {
        await socket.send(String(size), VIP[family], 7);
        const { data, address, port } = await socket.receive();
        assert.deepEqual([address, port, data], [VIP[family], 7, answer.subarray(0, size)]);
      };
      for (const size of [0, 1, 1400, 1473, 2896, 2952, 2953, 9001, 65_000]) await fetch(size);
      await socket.send('1440', VIP[family], 7);
      await until('a path MTU', () => / mtu 1448 /.test(server.ip(`route get ${client.address[family]}`)));
      for (const size of [1440, 9001]) await fetch(size);
    }
  });
});
