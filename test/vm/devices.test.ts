// A balancer whose addresses are on devices stacked over its card: 802.1Q VLANs on a bond.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { plugCard } from '../support/cards.js';
import { needsVm } from '../support/needs.js';
import { cli, Network, type Host } from '../support/netns.js';
import { createSite, download, startServer, type Site } from '../support/peers.js';

function addVlan(host: Host, parent: string, id: number, ...addresses: string[]): void {
  host.ip(
    `link add vlan${id} link ${parent} up type vlan id ${id}`,
    ...addresses.map((address) => `address add ${address} dev vlan${id}`),
  );
}

describe('clients on one VLAN and servers on another, over a bond', () => {
  let net: Network, client: Host, balancer: Host, site: Site, conf: string;

  before(async function () {
    needsVm(this);
    execFileSync('modprobe', ['--all', '8021q', 'bonding']);
    net = new Network();
    const hosts = ['client', 'balancer', 'server'].map((name) => plugCard(net.host(name)).host);
    const server = hosts[2];
    [client, balancer] = hosts;
    balancer.ip('link add bond0 type bond mode active-backup', 'link set eth0 down');
    balancer.ip('link set eth0 master bond0', 'link set bond0 up');
    addVlan(client, 'eth0', 10, '198.51.100.2/24', '2001:db8:1::2/64');
    addVlan(balancer, 'bond0', 10, '198.51.100.10/24', '2001:db8:1::10/64');
    addVlan(balancer, 'bond0', 20, '192.0.2.10/24', '2001:db8::10/64');
    addVlan(server, 'eth0', 20, '192.0.2.21/24', '2001:db8::21/64');

    site = createSite(net, 64 * 1024);
    conf = net.file('conf.json', {
      services: [
        { listen: '198.51.100.10:443', servers: [{ address: '192.0.2.21' }] },
        { listen: '[2001:db8:1::10]:443', servers: [{ address: '2001:db8::21' }] },
      ],
    });
    await Promise.all(
      ['192.0.2.21', '2001:db8::21'].map((address) => startServer(server, site, { address })),
    );
  });
  after(() => net?.close());

  const attach = (...devices: string[]) =>
    cli(balancer, 'attach', ...devices, '-c', conf, '--mode', 'native', '--oneshot');

  it('names the card to attach to when given VLAN devices', async () => {
    const { status, stderr } = await attach('vlan10', 'vlan20').exited;
    assert.equal(status, 1);
    assert.match(stderr, /vlan10 is a VLAN device.*quiclb-xdp attach eth0/s);
  });

  it('carries downloads over IPv4 and IPv6 once attached to the card', async () => {
    await attach('eth0').succeeded();
    await download(client, site, { address: '198.51.100.10' });
    await download(client, site, { address: '2001:db8:1::10' });
  });
});
