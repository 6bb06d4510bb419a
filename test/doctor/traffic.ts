// What goes with `doctor` and needs real clients.
import assert from 'node:assert/strict';
import { downloads, newCidConfig, SERVICE } from '../../testbed/nginx-pool.js';
import { doctor, restoreServer, serve, stampServer, type Setup } from './sound-site.js';

export function testWithClients(setupOf: () => Setup, afterwards: (mend: () => unknown) => void): void {
  it('leaves no flow, and disturbs no download while Retry is active', async () => {
    const setup = setupOf();
    const { lab } = setup;
    await serve(setup, 'nat', { retry: { token_format: 'nginx', mode: 'active' } }, { agent: true });
    const [intact, { status }] = await Promise.all([downloads(setup, 6), doctor(lab)]);
    assert.deepEqual([intact, status], [6, 0]);
    assert.equal((await lab.run('connections', '--json', '--client', '203.0.113.0/24')).stdout, '');
  });

  it('passes a program that trusts no tap and sends through the relay, and loses no frame there', async () => {
    const setup = setupOf();
    const { lab } = setup;
    lab.net.link(
      { host: lab.balancer, name: 'inside', addresses: ['203.0.113.1/24'] },
      { host: setup.victim, addresses: ['203.0.113.22/24'] },
    );
    afterwards(() => lab.balancer.ip('link del inside'));
    afterwards(() => lab.run('detach', 'eth0'));
    const service = { listen: `${SERVICE}:443`, health: false, servers: [{ address: '203.0.113.22' }] };
    const file = lab.net.file('plain.json', { services: [service] });
    await lab.agent?.stop();
    setup.attached = undefined;
    await lab.run('attach', 'eth0', 'inside', '--mode', 'generic', '--oneshot', '-c', file);

    const { status, checks } = await doctor(lab);
    assert.deepEqual([status, checks.find(({ check }) => check === 'replies')?.result], [0, 'ok']);
    const [relay] = JSON.parse((await lab.run('status', '--json')).stdout).balancers[0].handoffs;
    assert.deepEqual([relay.handed > 0, relay.lost], [true, 0]);
  });

  it('is not needed to see which server has the wrong key', async () => {
    const setup = setupOf();
    const { lab } = setup;
    const status = async (...args: string[]): Promise<string> => (await lab.run('status', ...args)).stdout;
    await Promise.all([serve(setup, 'l2'), stampServer(setup, 1, { cid_configs: [newCidConfig()] })]);
    afterwards(() => restoreServer(setup, 1));
    await lab.run('drain', 'web-1');
    afterwards(() => lab.run('undrain', 'web-1'));

    assert.equal(await downloads(setup, 8, []), 8);
    assert.match(await status(), /warning +the connection IDs of web-2 do not fit the configuration/);
    await stampServer(setup, 1);
    assert.equal(await downloads(setup, 1, []), 1);
    const [, victim] = JSON.parse(await status('--json')).balancers[0].services[0].servers;
    assert.deepEqual([victim.cid_mismatch, victim.unroutable_cids >= 8], [false, true]);
  });
}
