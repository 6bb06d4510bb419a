// Retry on a bond in native mode, where frames reach the program on the bond's ports.
import { execFileSync } from 'node:child_process';
import { release } from 'node:os';
import { cli, Network, until } from '../../testbed/netns.js';
import { Caller, service } from '../network/retry-peers.js';
import { plugCard } from '../support/cards.js';
import { needsVm } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';

describe('Retry on a bond', () => {
  let net;
  after(() => net?.close());

  // Before Linux 5.15 a bond has no native XDP.
  const [major, minor] = release().split('.').map(Number);
  const mode = major > 5 || minor >= 15 ? 'native' : 'generic';

  it(`answers and admits in ${mode} mode, also after a failover`, async function () {
    needsVm(this);
    execFileSync('modprobe', ['bonding']);
    net = new Network();
    const [client, balancer, server] = ['client', 'balancer', 'server'].map((name) => net.host(name));
    balancer.onRemove(() => balancer.ip('link delete bond0'));
    plugCard(client, ['192.0.2.1/24']);
    plugCard(server, ['192.0.2.21/24']);
    balancer.ip('link add bond0 type bond mode active-backup miimon 100');
    for (const name of ['eth0', 'eth1']) {
      plugCard(balancer, [], name);
      balancer.ip(`link set ${name} down`, `link set ${name} master bond0`);
    }
    balancer.ip('address add 192.0.2.10/24 dev bond0', 'link set bond0 up');

    const servers = [{ address: '192.0.2.21', sid: '0001' }];
    const services = [
      service({ listen: '192.0.2.10:443', forward: 'nat', servers, retry: { lifetime: '1m' } }),
    ];
    const conf = net.file('conf.json', { table_size: 65536, services });
    await cli(balancer, 'attach', 'bond0', '--mode', mode, '-c', conf).line(`attached to bond0 in ${mode}`);

    const inbox = udpSocket(server, '192.0.2.21', 443).inbox;
    const handshake = async () => {
      const caller = new Caller(udpSocket(client, '192.0.2.1'), '192.0.2.10', 443);
      const sent = await caller.answer(await caller.retry());
      // The hub gives every frame to both ports, so there may be a copy.
      await until('the Initial at the server', () => inbox.some(({ data }) => data.equals(sent)));
    };
    await handshake();

    const activePort = () =>
      JSON.parse(balancer.exec('ip', '-j', '-d', 'link', 'show', 'bond0'))[0].linkinfo.info_data.active_slave;
    const first = activePort();
    balancer.ip(`link set ${first} down`);
    await until('the failover', () => activePort() && activePort() !== first);
    await handshake();
  });
});
