// A host on the clients' side sends with the address of a server that is behind another interface.
import assert from 'node:assert/strict';
import { CLIENT, endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { attachOnce, packetFor, roundTrip } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { FRONT, NEIGHBOUR, routed, SERVER } from '../support/routed.js';
import { udpSocket } from '../support/udp.js';

describe("a packet with a server's address", function () {
  let lab, neighbour, farServer;
  beforeEach(function () {
    needs(this, 'root', 'ip', 'ethtool');
    ({ lab, neighbour, farServer } = routed());
  });
  afterEach(() => lab?.net.close());

  for (const forward of ['nat', 'dnat']) {
    it(`is a reply only on an interface with a route to that server, over ${forward}`, async () => {
      const file = lab.configure({
        table_size: 65536,
        services: FAMILIES.map((family) => ({
          listen: endpoint(VIP[family], 443),
          forward,
          health: false,
          servers: [{ address: SERVER[family] }],
        })),
      });
      await attachOnce(lab.balancer, file, 'eth0', 'eth1');

      for (const family of FAMILIES) {
        const [client, server] = [
          udpSocket(lab.client, CLIENT[family]),
          udpSocket(farServer, SERVER[family], 443),
        ];
        const seen = await roundTrip(client, { address: VIP[family], port: 443 }, server, packetFor(0));
        neighbour.ip(
          `address add ${SERVER[family]} dev lo${family === 6 ? ' nodad' : ''}`,
          `route add ${seen.address} via ${FRONT[family]}`,
          `neigh replace ${FRONT[family]} lladdr ${lab.balancer.link.mac} dev eth0`,
        );
        const forger = udpSocket(neighbour, SERVER[family], 443);
        const [forged, real] = [packetFor(1), packetFor(2)];
        const assertOnlyRealArrives = async () => {
          await forger.send(forged, seen.address, seen.port);
          await server.send(real, seen.address, seen.port);
          assert.deepEqual((await client.receive()).data, real);
          assert.deepEqual(client.inbox, []);
        };
        await assertOnlyRealArrives();

        // A standby route makes that a way on which the real server may answer.
        const [{ dst }] = JSON.parse(
          lab.balancer.exec('ip', '-j', 'route', 'get', 'fibmatch', SERVER[family]),
        );
        lab.balancer.ip(`route add ${dst} via ${NEIGHBOUR[family]} metric 5000`);
        await attachOnce(lab.balancer, file, 'eth0', 'eth1');
        await forger.send(forged, seen.address, seen.port);
        assert.deepEqual((await client.receive()).data, forged);

        lab.balancer.ip(`route delete ${dst} via ${NEIGHBOUR[family]} metric 5000`);
        await attachOnce(lab.balancer, file, 'eth0', 'eth1');
        await assertOnlyRealArrives();
      }
    });
  }
});
