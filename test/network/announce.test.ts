import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { VIP } from '../../testbed/addresses.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import { attachOnce, serviceOf, startAgent, startEchoes, usesOnly, write } from './echoes.js';

describe('announce', function () {
  let lab, echoes;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ forward: 'l2' });
    echoes = startEchoes(lab);
  });

  afterEach(() => lab?.net.close());

  const conf = (announce = {}, listen = [`${VIP[4]}:443`, `[${VIP[6]}]:443`]) => ({
    announce: { table: 100, withdraw: 0, ...announce },
    services: [serviceOf(lab, { listen })],
  });
  const routes = () =>
    JSON.parse(lab.balancer.exec('ip', '-N', '-j', 'route', 'show', 'table', 'all'))
      .filter(({ table }) => table >= 100 && table <= 101)
      .map(({ dst, table, protocol }) => `${dst} ${table} ${protocol}`);
  const both = (protocol = 113) => [`${VIP[4]} 100 ${protocol}`, `${VIP[6]} 100 ${protocol}`];
  const become = (wanted) =>
    until(
      () => `routes ${wanted}, not ${routes()}`,
      () => String(routes()) === String(wanted),
    );
  const isAttached = () => lab.balancer.ip('link show eth0').includes('xdp');

  it('keeps the routes in step with attach, reload, drain and detach, and touches no others', async () => {
    lab.balancer.ip('route add 198.51.100.99 dev lo table 100 protocol 4');
    const foreign = '198.51.100.99 100 4';
    await attachOnce(lab, conf());
    assert.deepEqual(routes(), [foreign, ...both()]);

    await lab.run('reload', 'eth0', '-c', write(lab, conf({}, `${VIP[4]}:443`)));
    assert.deepEqual(routes(), [foreign, both()[0]]);
    await lab.run('reload', 'eth0', '-c', write(lab, conf({ table: 101 }, `${VIP[4]}:443`)));
    assert.deepEqual(routes(), [foreign, `${VIP[4]} 101 113`]);

    await lab.run('drain', 'eth0', 'web-1');
    assert.match((await lab.run('drain', 'eth0', 'web-2')).stderr, /203\.0\.113\.10 is withdrawn/);
    assert.deepEqual(routes(), [foreign]);
    await lab.run('undrain', 'eth0', 'web-2');
    assert.deepEqual(routes(), [foreign, `${VIP[4]} 101 113`]);

    await lab.run('detach', 'eth0');
    assert.deepEqual(routes(), [foreign]);
  });

  it('puts the routes back when a takeover is refused', async () => {
    await attachOnce(lab, conf());
    // A veth whose peer has so much larger an MTU refuses native XDP, which shows only once the swap has begun.
    lab.net.link({ host: lab.balancer, name: 'eth1' }, { host: lab.router }, { mtu: 9000 });
    lab.balancer.ip('link set eth1 mtu 1400');
    const file = write(lab, { services: [serviceOf(lab)] });
    const refused = await lab.start('attach', 'eth0', 'eth1', '--mode', 'native', '--oneshot', '-c', file)
      .exited;
    assert.equal(refused.status, 1, refused.stderr);
    assert.deepEqual(routes(), both());
  });

  it('follows the link and the health checks, and outlasts the agent', async () => {
    const agent = await startAgent(lab, conf());
    const port = lab.balancer.link.peer;
    port.host.ip(`link set ${port.name} down`);
    await become([]);
    await agent.line(`${VIP[4]} is withdrawn`);
    port.host.ip(`link set ${port.name} up`);
    await become(both());

    echoes.forEach((server) => (server.ignoresProbes = true));
    await become(both(114));
    echoes[0].ignoresProbes = false;
    await become(both());

    lab.balancer.ip(`route delete ${VIP[4]} table 100`);
    await become(both());
    await agent.stop();
    assert.deepEqual(routes(), both());
  });

  it('withdraws before detach, which then waits while the agent announces nothing', async () => {
    const agent = await startAgent(lab, conf({ withdraw: '1s' }));
    const started = performance.now();
    const detach = lab.start('detach', 'eth0');
    await become([]);
    for (; detach.running; await sleep(20)) assert.deepEqual(routes(), []);
    assert.ok(performance.now() - started >= 1000);
    await Promise.all([detach.succeeded(), agent.succeeded()]);
    assert.deepEqual([routes(), isAttached()], [[], false]);
  });

  it('serves and announces again if detach is killed while it waits', async () => {
    await startAgent(lab, conf({ withdraw: '1h' }));
    const detach = lab.start('detach', 'eth0');
    await become([]);
    await usesOnly(lab, [1, 2]);
    await detach.stop('SIGKILL');
    await become(both());
  });
});
