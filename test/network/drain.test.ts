import assert from 'node:assert/strict';
import { VIP } from '../../testbed/addresses.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { needs } from '../support/needs.js';
import { attachOnce, newFlow, serviceOf, startEchoes, stateOf, unroutableCid, usesOnly } from './echoes.js';

describe('drain and undrain', function () {
  let lab;

  before(async function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ forward: 'l2' });
    startEchoes(lab);
    // Replies need no route: they go back the way that the client's packets came.
    lab.balancer.ip('route delete default');
    const web = serviceOf(lab, { cid_configs: [{ conf_id: 0, sid_len: 1, nonce_len: 6 }] });
    web.servers.forEach((server, index) => (server.sid = `0${index + 1}`));
    const servers = [
      { address: '192.0.2.21' },
      { address: '192.0.2.21:8444' },
      { address: '192.0.2.22', down: true },
    ];
    await attachOnce(lab, { services: [web, { name: 'api', listen: `${VIP[4]}:444`, servers }] });
  });

  after(() => lab?.net.close());

  const drained = () =>
    [0, 1].map((service) => stateOf(lab, service).servers.map((server) => +server.drained));

  it('stop new connections, and keep those whose CID or flow names the server', async () => {
    const [send, cid] = [newFlow(lab), unroutableCid()];
    const number = await send(cid);
    const { stdout } = await lab.run('drain', 'eth0', `web-${number}`);
    assert.equal(stdout, `web: drained web-${number}\n`);
    await usesOnly(lab, [3 - number]);
    assert.equal(await send(cid), number);
    assert.equal(await newFlow(lab)(Buffer.of(7, number, 1, 2, 3, 4, 5, 6)), number);

    await lab.run('undrain', 'eth0', `web-${number}`);
    await usesOnly(lab, [1, 2]);
  });

  it('take an address for every server there, narrowed by a port or a service', async () => {
    const { stderr } = await lab.run('drain', 'eth0', '192.0.2.21');
    assert.deepEqual(drained(), [
      [1, 0],
      [1, 1, 0],
    ]);
    assert.equal(stderr, 'warning: no server of api takes new connections now\n');

    await lab.run('undrain', 'eth0', '192.0.2.21:444');
    assert.deepEqual(drained(), [
      [1, 0],
      [0, 1, 0],
    ]);
    await lab.run('undrain', 'eth0', '192.0.2.21', '--service', 'api');
    assert.deepEqual(drained(), [
      [1, 0],
      [0, 0, 0],
    ]);
  });

  it('say when a server stays out for another reason', async () => {
    assert.match((await lab.run('undrain', 'eth0', '192.0.2.22')).stderr, /of api is still "down"/);
  });

  it('refuse a server that the service does not have', async () => {
    const before = drained();
    const { status, stderr } = await lab.start('drain', 'eth0', 'web-2', '--service', 'api').exited;
    assert.equal(status, 2);
    assert.match(stderr, /no server of "api" is called "web-2"/);
    assert.deepEqual(drained(), before);
  });
});
