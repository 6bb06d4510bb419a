import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { needs } from '../support/needs.js';
import { cli, Network, until } from '../../testbed/netns.js';
import { createSite, download, PEER_TOOLS, startServer } from '../../testbed/peers.js';

const VIP4 = '192.0.2.10';
const VIP6 = '2001:db8::10';

describe('attach, with stock peers on one link', function () {
  let net, client, balancer, servers, site;

  beforeEach(function () {
    needs(this, ...PEER_TOOLS, 'bpftool');
    net = new Network();
    const lan = net.bridge('lan');
    const join = (name, last) => {
      const host = net.host(name);
      lan.connect(host, [`192.0.2.${last}/24`, `2001:db8::${last}/64`]);
      return host;
    };
    [client, balancer, ...servers] = [join('client', 2), join('balancer', 3), join('a', 21), join('b', 22)];
    balancer.ip(`address add ${VIP4}/32 dev eth0`, `address add ${VIP6}/128 dev eth0 nodad preferred_lft 0`);
    site = createSite(net);
  });

  afterEach(() => net?.close());

  const conf = (service) => net.file('conf.json', { services: [{ health: false, ...service }] });
  const natConf = (addresses = ['192.0.2.21:8443', '192.0.2.22:8443']) =>
    conf({ listen: [`${VIP4}:443`, `[${VIP6}]:443`], servers: addresses.map((address) => ({ address })) });
  const serveOn = (address, port) =>
    Promise.all(servers.map((host) => startServer(host, site, { address, port })));
  const programId = () => JSON.parse(balancer.exec('ip', '-j', 'link', 'show', 'eth0'))[0].xdp?.prog.id;
  const datagramsAt = (host) => {
    const ipv4 = /^Udp: (\d+)/m.exec(host.exec('cat', '/proc/net/snmp'))[1];
    return Number(ipv4) + Number(/^Udp6InDatagrams\s+(\d+)/m.exec(host.exec('cat', '/proc/net/snmp6'))[1]);
  };

  async function downloadFromBoth(address) {
    const before = servers.map(datagramsAt);
    for (let tries = 0; servers.some((host, index) => datagramsAt(host) === before[index]); tries++) {
      assert.ok(tries < 30, 'one server got no connection');
      await download(client, site, { address });
    }
  }

  for (const mode of ['native', 'generic']) {
    it(`carries downloads over nat in ${mode} mode, from both families to IPv4 servers`, async () => {
      await serveOn('0.0.0.0', 8443);
      const { stdout } = await cli(
        balancer,
        'attach',
        'eth0',
        '-c',
        natConf(),
        '--mode',
        mode,
        '--oneshot',
      ).succeeded();
      assert.equal(stdout.trim(), `attached to eth0 in ${mode} mode`);
      await downloadFromBoth(VIP4);
      await downloadFromBoth(VIP6);
    });
  }

  it('carries downloads over nat from both families to IPv6 servers', async () => {
    await serveOn('::', 8443);
    const file = natConf(['[2001:db8::21]:8443', '[2001:db8::22]:8443']);
    await cli(balancer, 'attach', 'eth0', '-c', file, '--oneshot').succeeded();
    await downloadFromBoth(VIP6);
    await downloadFromBoth(VIP4);
  });

  it('carries downloads over l2', async () => {
    for (const host of servers) {
      host.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1, 'net.ipv4.conf.all.arp_announce': 2 });
      host.ip(`address add ${VIP4}/32 dev lo`);
    }
    await serveOn(VIP4, 443);
    const file = conf({
      listen: `${VIP4}:443`,
      forward: 'l2',
      servers: [{ address: '192.0.2.21' }, { address: '192.0.2.22' }],
    });
    await cli(balancer, 'attach', 'eth0', '-c', file, '--oneshot').succeeded();
    await downloadFromBoth(VIP4);
  });

  it('forwards on when the agent is killed, and leaves nothing after detach', async () => {
    await serveOn('0.0.0.0', 8443);
    const agent = cli(balancer, 'attach', 'eth0', '-c', natConf());
    assert.match(await agent.line('attached'), /native/);
    await agent.stop('SIGKILL');
    await download(client, site, { address: VIP4 });

    const id = String(programId());
    const mapIds = JSON.parse(balancer.exec('bpftool', '-j', 'prog', 'show', 'id', id)).map_ids;
    const maps = () =>
      JSON.parse(balancer.exec('bpftool', '-j', 'map', 'show')).filter((map) => mapIds.includes(map.id));
    assert.ok(maps().reduce((sum, map) => sum + map.bytes_memlock, 0) < 64 << 20);

    await cli(balancer, 'detach', 'eth0').succeeded();
    assert.equal(programId(), undefined);
    assert.throws(() => balancer.exec('bpftool', 'prog', 'show', 'id', id));
    assert.deepEqual(maps(), []);
  });

  it('ends the agent on detach, and when another takes over', async () => {
    const first = cli(balancer, 'attach', 'eth0', '-c', natConf());
    await first.line('attached');
    const second = cli(balancer, 'attach', 'eth0', '-c', natConf());
    assert.match((await first.succeeded()).stderr, /another agent has taken over/);
    await second.line('attached');
    await cli(balancer, 'detach', 'eth0').succeeded();
    assert.match((await second.succeeded()).stderr, /detached/);
  });

  it('ends an agent that is replaced while it waits to take up a reload', async () => {
    const file = conf({
      listen: `${VIP4}:443`,
      forward: 'l2',
      health: true,
      servers: [{ address: '192.0.2.21' }],
    });
    const agent = cli(balancer, 'attach', 'eth0', '-c', file);
    await agent.line('attached');
    const takeover = balancer.node(`
      import { setTimeout as sleep } from 'node:timers/promises';
      import { changeBalancerOn } from './dist/balancer/commands/change.js';
      import { install } from './dist/balancer/install/install.js';
      import { modesOf } from './dist/balancer/install/modes.js';
      await changeBalancerOn('eth0', async (running) => {
        const source = { ...running.manifest.source, path: ${JSON.stringify(net.file('copy.json', readFileSync(file, 'utf8')))} };
        await install({ config: running.config, source, modes: modesOf(running), previous: running });
        await sleep(1000);
        running.runtime.set('agent_id', 1);
      });`);
    await takeover.succeeded();
    await until('the agent to end', () => !agent.running);
    const { stderr } = await agent.succeeded();
    assert.match(stderr, /another agent has taken over/);
    assert.doesNotMatch(stderr, /is closed/);
  });
});
