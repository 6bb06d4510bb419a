import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { VIP } from '../../testbed/addresses.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot, until } from '../../testbed/netns.js';
import { createSite, PEER_TOOLS, startServer } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import {
  newFlow,
  probed,
  reaches,
  serviceOf,
  startAgent,
  startEchoes,
  stateOf,
  unroutableCid,
  usesOnly,
  write,
} from './echoes.js';

describe('health checks', function () {
  let lab, echoes;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ forward: 'l2' });
    echoes = startEchoes(lab);
  });

  afterEach(() => lab?.net.close());

  const holdServiceAddresses = () =>
    lab.balancer.ip(`address add ${VIP[4]}/32 dev lo`, `address add ${VIP[6]}/128 dev lo nodad`);
  const decapsulate = () => lab.decap();
  const replyThroughBalancer = () => lab.servers.forEach((host) => host.gateway('192.0.2.2'));

  for (const [title, service, prepare] of [
    ['nat', {}],
    ['nat with the PROXY header, from IPv4 to IPv6', { proxy_protocol: true, serverFamily: 6 }],
    ['dnat', { forward: 'dnat' }, replyThroughBalancer],
    ['l2, where the balancer holds the service address too', { forward: 'l2' }, holdServiceAddresses],
    ['l2 over IPv6', { forward: 'l2', family: 6 }, holdServiceAddresses],
    ['ipip', { forward: 'ipip' }, decapsulate],
    ['gue, with IPv6 inside IPv4', { forward: 'gue', family: 6, serverFamily: 4 }, decapsulate],
  ]) {
    it(`take a server out and bring it back in ${title}`, async () => {
      const { family = 4, serverFamily = family, forward = 'nat' } = service;
      const [first] = echoes;
      const conf = { services: [serviceOf(lab, service)] };
      write(lab, conf);
      await prepare?.();
      const agent = await lab.attach();
      await probed(first, 1);

      first.ignoresProbes = true;
      await reaches(lab, 'unhealthy up');
      await agent.line('server web-1 of web fails its health checks');
      await usesOnly(lab, [2], family);

      first.ignoresProbes = false;
      await agent.line('server web-1 of web answers health checks again');
      await usesOnly(lab, [1, 2], family);

      const [{ to, length, version, proxied }] = first.probes;
      assert.equal(to, forward.endsWith('nat') ? first.host.address[serverFamily] : VIP[family]);
      assert.deepEqual([length, version & 0x0f0f0f0f], [1200, 0x0a0a0a0a]);
      assert.equal(proxied !== undefined, service.proxy_protocol ?? false);
      assert.equal(stateOf(lab).servers[0].packets, first.echoed, 'probes are not counted as traffic');
    });
  }

  it('follow a stock server that stops and returns, with the default settings', async function () {
    needs(this, ...PEER_TOOLS);
    const site = createSite(lab.net);
    const start = (host) => startServer(host, site, { address: host.address[4], port: 8443 });
    const [first] = await Promise.all(lab.servers.map(start));
    const servers = lab.servers.map(({ address }) => ({ address: `${address[4]}:8443` }));
    await startAgent(lab, { services: [serviceOf(lab, { servers, health: undefined })] });
    await first.stop('SIGKILL');
    await reaches(lab, 'unhealthy up');
    await start(lab.servers[0]);
    await reaches(lab, 'up up');
  });

  it('leave a failed server its flows, and use all servers when all fail', async () => {
    const agent = await startAgent(lab, { services: [serviceOf(lab)] });
    const [send, cid] = [newFlow(lab), unroutableCid()];
    const number = await send(cid);

    echoes[number - 1].ignoresProbes = true;
    await agent.line(`web-${number} of web fails`);
    assert.equal(await send(cid), number);

    echoes[2 - number].ignoresProbes = true;
    await agent.line('every server of web fails its health checks, so all stay in use');
    await usesOnly(lab, [1, 2]);
  });

  it('blame no server for a stalled agent, or for two hundred hosts that have gone', async () => {
    const gone = Array.from({ length: 200 }, (_, index) => `192.0.2.${50 + index}`);
    lab.balancer.ip(...gone.map((address) => `neighbour add ${address} lladdr 02:00:00:00:ff:ff dev eth0`));
    const health = { interval: '500ms', fall: 2 };
    const other = { listen: `${VIP[4]}:444`, servers: gone.map((address) => ({ address })), health };
    const agent = await startAgent(lab, { services: [serviceOf(lab), other] });
    // The balancer keeps their last paths, while each probe now waits for an answer to ARP.
    await lab.balancer.run('ip', ['neighbour', 'flush', 'dev', 'eth0', 'nud', 'permanent']);
    await probed(echoes[0], 10);

    agent.signal('SIGSTOP');
    await sleep(1200);
    agent.signal('SIGCONT');
    await probed(echoes[0], 10);
    await agent.line(`every server of ${VIP[4]}:444 fails`);
    assert.doesNotMatch(agent.stderr, /of web fails/);
  });

  it('keep their verdicts for the next agent, and without one until an undrain', async () => {
    const conf = { services: [serviceOf(lab)] };
    echoes[0].ignoresProbes = true;
    const first = await startAgent(lab, conf);
    await first.line('web-1 of web fails');
    await lab.run('reload', 'eth0');
    await first.stop();
    await usesOnly(lab, [2]);

    const second = await startAgent(lab, conf);
    await probed(echoes[0], 5);
    await second.stop();
    assert.doesNotMatch(first.stderr + second.stderr, /web-1 of web answers/);
    assert.doesNotMatch(second.stderr, /web-1 of web fails/);
    await usesOnly(lab, [2]);

    assert.match((await lab.run('reload', 'eth0')).stderr, /no agent checks the servers of web.*undrain/);
    await lab.attachOnce();
    await usesOnly(lab, [2]);

    await lab.run('undrain', 'eth0', 'web-1');
    await usesOnly(lab, [1, 2]);
  });

  it('forget their verdicts when a reload turns them off', async () => {
    echoes[0].ignoresProbes = true;
    const agent = await startAgent(lab, { services: [serviceOf(lab)] });
    await reaches(lab, 'unhealthy up');
    write(lab, { services: [serviceOf(lab, { health: false })] });
    await lab.run('reload', 'eth0');
    await reaches(lab, 'up up');
    await until(
      'the probe socket to close',
      () => !lab.balancer.exec('ss', '-Hulnp').includes(`pid=${agent.pid},`),
    );
  });

  it('say once that they have no source address, and begin when there is one', async () => {
    lab.balancer.ip('address delete 2001:db8::2/64 dev eth0');
    const services = [
      serviceOf(lab, { forward: 'l2', family: 6, serverFamily: 4 }),
      serviceOf(lab, { name: 'clock', servers: [{ address: '192.0.2.22' }] }),
    ];
    echoes[0].ignoresProbes = true;
    const agent = await startAgent(lab, { services });
    await probed(echoes[1], 6);
    await reaches(lab, 'up up');
    assert.equal(agent.stderr.match(/the servers of web stay in use unchecked: .*no address/g).length, 1);

    lab.balancer.ip('address add 2001:db8::2/64 dev eth0 nodad');
    await reaches(lab, 'unhealthy up');
  });

  it('leave the servers in use on a host without tap devices', async function () {
    needs(this, 'unshare');
    const file = write(lab, { services: [serviceOf(lab, { forward: 'l2' })] });
    const command = [process.execPath, `${projectRoot}dist/cli/main.js`, 'attach', 'eth0', '-c', file];
    const script = 'mount -t tmpfs none /dev/net && exec "$@"';
    const agent = lab.balancer.spawn('unshare', ['--mount', 'sh', '-c', script, 'sh', ...command]);
    await agent.line('attached');
    await agent.line('the servers of web stay in use unchecked: there is no tap device');
    await usesOnly(lab, [1, 2]);
  });
});
