// Access rules and port ranges as an operator meets them: through attach, reload and status.
import assert from 'node:assert/strict';
import { CLIENT, VIP } from '../../testbed/addresses.js';
import { cli, until } from '../../testbed/netns.js';
import { attachOnce, countsOn, packetFor, roundTrip } from '../support/datagrams.js';
import { needs } from '../support/needs.js';
import { BACK, routed, SERVER } from '../support/routed.js';
import { udpSocket } from '../support/udp.js';

describe('an attached service with rules and a range of ports', function () {
  let lab, farServer;
  const conf = (settings: object): string =>
    lab.net.file('conf.json', {
      table_size: 65536,
      services: [{ health: false, servers: [{ address: `${SERVER[4]}:8443` }], ...settings }],
    });
  before(function () {
    needs(this, 'root', 'ip', 'ethtool');
    ({ lab, farServer } = routed());
  });
  after(() => lab?.net.close());

  it('reads its list again at each reload, and keeps the old one if the new is faulty', async () => {
    const [client, server] = [udpSocket(lab.client, CLIENT[4]), udpSocket(farServer, SERVER[4], 8443)];
    const exchange = (port: number) => roundTrip(client, { address: VIP[4], port }, server, packetFor(0));
    const reloadWith = (list: string) => (
      lab.net.file('blocked.txt', list),
      cli(lab.balancer, 'reload', 'eth0')
    );
    lab.net.file('blocked.txt', '192.0.2.99\n');
    await attachOnce(
      lab.balancer,
      conf({ listen: `${VIP[4]}:20000-29999`, deny: 'blocked.txt' }),
      'eth0',
      'eth1',
    );
    await exchange(20_000);
    await exchange(27_001);

    await assert.rejects(reloadWith(`${CLIENT[4]}\n<html>\n`).succeeded(), /blocked.txt:2:1/);
    await exchange(27_001);

    await reloadWith(`${CLIENT[4]}\n`).succeeded();
    await client.send(packetFor(0), VIP[4], 27_001);
    await until('the denial', () => countsOn(lab.balancer).drop_denied === 1);
    assert.equal(server.inbox.length, 0);
  });

  it("warns of a range that takes the host's own ports, until the remedy is applied", async () => {
    const { stderr } = await attachOnce(
      lab.balancer,
      conf({ listen: `${BACK[4]}:2000-40000` }),
      'eth0',
      'eth1',
    );
    const [, name, value] =
      /gives to its own sockets.*sysctl -w (\S+)=(\S+)/.exec(stderr) ?? assert.fail(stderr);
    lab.balancer.sysctl({ [name]: value });
    const again = await cli(lab.balancer, 'reload', 'eth0').succeeded();
    assert.doesNotMatch(again.stderr, /own sockets/);
    assert.match(again.stderr, /takes most of the ports from which nat/);
  });
});
