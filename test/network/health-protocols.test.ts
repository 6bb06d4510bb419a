// A new connection goes only to a server that was last seen to serve its protocol, by the clients' path.
import assert from 'node:assert/strict';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { cli, until } from '../../testbed/netns.js';
import { addresses, NameServer, setResolvConf } from '../discovery/name-server.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import {
  EchoServer,
  newFlow,
  probed,
  QUICK_CHECKS,
  serviceOf,
  startAgent,
  startEchoes,
  unroutableCid,
  usesOnly,
  write,
} from './echoes.js';
import { connectTcp, listenTcp, startTcpEchoes, tcpServersInUse } from './tcp-echoes.js';

const BOTH = ['quic', 'tcp'];

describe('the verdicts of health checks', function () {
  let lab, echoes, tcp;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ forward: 'l2' });
    [echoes, tcp] = [startEchoes(lab), startTcpEchoes(lab)];
  });

  afterEach(() => lab?.net.close());

  const servers = async () => (await lab.status()).services[0].servers;
  const serverIs = (index, what, holds) =>
    until(`web-${index + 1} to be ${what}`, async () => holds((await servers())[index]));
  const isHealthy = ({ health }) => health?.verdict === 'healthy';
  const reload = (settings) => (
    write(lab, { services: [serviceOf(lab, settings)] }),
    lab.run('reload', 'eth0')
  );
  const answerHttp = (host, status) =>
    listenTcp(host, 8080, (socket) =>
      socket.once('data', () => socket.end(`HTTP/1.1 ${status()} X\r\n\r\n`)),
    );

  const PREPARATIONS = {
    dnat: () => lab.servers.forEach((host) => host.gateway('192.0.2.2', '2001:db8::2')),
    ipip: () => lab.decap(),
    gue: () => lab.decap(),
  };

  for (const [forward, family, serverFamily] of [
    ['nat', 4, 6],
    ['dnat', 4, 4],
    ['l2', 6, 6],
    ['ipip', 4, 4],
    ['gue', 6, 4],
  ]) {
    it(`are one for each protocol in ${forward}, from IPv${family} to IPv${serverFamily}`, async () => {
      write(lab, { services: [serviceOf(lab, { protocols: BOTH, forward, family, serverFamily })] });
      await PREPARATIONS[forward]?.();
      const agent = await lab.attach();

      tcp[0].stopListening();
      echoes[1].ignoresProbes = true;
      await agent.line(/web-1 of web fails its health checks: TCP: nothing listens/);
      await agent.line(/web-2 of web fails its health checks: QUIC: no answer/);
      assert.deepEqual(await tcpServersInUse(lab, family), [2]);
      await usesOnly(lab, [1], family);

      tcp[0].listen();
      await agent.line(/web-1 of web answers health checks again.*TCP/);
      assert.deepEqual(await tcpServersInUse(lab, family), [1, 2]);
    });
  }

  for (const forward of ['nat', 'l2']) {
    it(`come from TCP probes for a service of TCP alone in ${forward}`, async () => {
      tcp[0].stopListening();
      const agent = await startAgent(lab, { services: [serviceOf(lab, { protocols: ['tcp'], forward })] });
      await agent.line('web-1 of web fails');
      await serverIs(1, 'healthy', isHealthy);
      // Behind nat, a probe that this loaded machine closes late becomes a connection.
      if (forward === 'l2') assert.equal(tcp[1].accepted, 0);
      assert.deepEqual(await tcpServersInUse(lab), [2]);
      assert.deepEqual(
        echoes.flatMap(({ probes }) => probes),
        [],
      );
    });
  }

  it('need both the http probe and the tunnel', async () => {
    const statuses = [200, 200];
    lab.servers.forEach((host, index) => answerHttp(host, () => statuses[index]));
    const health = { ...QUICK_CHECKS, probe: 'http', port: 8080 };
    write(lab, { services: [serviceOf(lab, { protocols: BOTH, forward: 'gue', health })] });
    await lab.decap();
    const agent = await lab.attach();
    await serverIs(0, 'healthy', isHealthy);

    await cli(lab.servers[0], 'detach', 'eth0').succeeded();
    await agent.line('web-1 of web fails', { count: 2 });
    await usesOnly(lab, [2]);
    assert.deepEqual(await tcpServersInUse(lab), [2]);

    // A check that all servers fail is ignored, and the others still count.
    statuses.fill(503);
    await agent.line(/fails its health checks: the http probe: .*503/, { count: 2 });
    await usesOnly(lab, [2]);

    statuses[0] = 200;
    await lab.decap([lab.servers[0]]);
    await serverIs(0, 'healthy', isHealthy);
    await usesOnly(lab, [1]);
    assert.deepEqual(await tcpServersInUse(lab), [1]);
  });

  it('keep clients from a new server until it has passed', async () => {
    const settings = { protocols: BOTH, health: { ...QUICK_CHECKS, fall: 100, interval: '500ms' } };
    const { servers: listed } = serviceOf(lab);
    await startAgent(lab, { services: [serviceOf(lab, { ...settings, servers: listed.slice(0, 1) })] });
    await serverIs(0, 'healthy', isHealthy);

    tcp[1].stopListening();
    echoes[1].ignoresProbes = true;
    await reload({ ...settings, servers: [...listed, { name: 'unrouted', address: '203.0.113.5' }] });
    assert.deepEqual(await tcpServersInUse(lab), [1]);
    await usesOnly(lab, [1]);
    assert.equal((await servers())[1].state, 'starting');

    tcp[1].listen();
    echoes[1].ignoresProbes = false;
    await serverIs(1, 'up', (server) => isHealthy(server) && server.state === 'up');
    assert.deepEqual(await tcpServersInUse(lab), [1, 2]);
    await usesOnly(lab, [1, 2]);
  });

  it('hold back no server that is added while no agent runs', async () => {
    const agent = await startAgent(lab, {
      services: [serviceOf(lab, { servers: serviceOf(lab).servers.slice(0, 1) })],
    });
    await serverIs(0, 'healthy', isHealthy);
    await agent.stop();
    await reload({});
    await usesOnly(lab, [1, 2]);
  });

  it('lead to the next SRV priority alone', async function () {
    needs(this, '/etc/resolv.conf');
    echoes.push(new EchoServer(lab.addServer(), 3));
    const names = new NameServer(lab.client, lab.client.address[4]);
    setResolvConf(lab.balancer, `nameserver ${lab.client.address[4]}\n`);
    const srv = '_quic._udp.example.com';
    names.records = lab.servers.flatMap(({ name, address }, index) => [
      {
        name: srv,
        type: 'SRV',
        ttl: 60,
        data: { target: `${name}.example.com`, port: 443, priority: 10 * (index + 1) },
      },
      ...addresses(`${name}.example.com`, [address[4]], 60),
    ]);
    echoes[0].ignoresProbes = true;
    const agent = await startAgent(lab, { services: [serviceOf(lab, { servers: [{ srv }] })] });
    await agent.line('fails its health checks');
    await usesOnly(lab, [2]);
  });

  describe('with slow_start', () => {
    /** Of 200 new flows. */
    async function takenBy(number) {
      let taken = 0;
      for (let count = 0; count < 200; count++)
        taken += Number((await newFlow(lab)(unroutableCid())) === number);
      return taken;
    }

    it('give a server that joins its share over that time, and move no connection', async () => {
      const settings = { protocols: BOTH, slow_start: '1h' };
      const servers = serviceOf(lab).servers.slice(0, 1);
      await startAgent(lab, { services: [serviceOf(lab, { ...settings, servers })] });
      const clients = await Promise.all(Array.from({ length: 20 }, () => connectTcp(lab)));
      await probed(echoes[0], 5);

      await reload(settings);
      await serverIs(1, 'starting', ({ accepting, state }) => accepting && state === 'starting');
      await reload({ ...settings, slow_start: '2s' });
      await serverIs(1, 'up', ({ state }) => state === 'up');
      assert.ok((await takenBy(2)) > 60);
      for (const { socket } of clients) socket.write('x');
      await until('every connection to reach its server', () => tcp[0].received === clients.length);
    });

    it('give a server that recovers few clients at first', async () => {
      const agent = await startAgent(lab, { services: [serviceOf(lab, { slow_start: '1h' })] });
      assert.ok((await takenBy(2)) > 60);
      // Shares are relative to the longest-serving server, which this makes an old one.
      inspectBalancer(lab.balancer, (balancer) =>
        balancer.serverState(balancer.services[0].servers[0].slot).set('accepting_since[0]', 1),
      );
      echoes[1].ignoresProbes = true;
      await agent.line('web-2 of web fails');
      echoes[1].ignoresProbes = false;
      await agent.line('web-2 of web answers');
      assert.ok((await takenBy(2)) < 40);
    });
  });
});
