// What `join` says when it cannot do as it is told. Each failure leaves the host as it was.
import assert from 'node:assert/strict';
import { LAB_TOOLS, type Member } from '../../testbed/lab.js';
import { needs } from '../support/needs.js';
import { askAll, JoinedLab, KEY } from './joined.js';

describe('the command join', function () {
  this.timeout(120_000);
  let lab: JoinedLab, server: Member;
  beforeEach(function () {
    needs(this, ...LAB_TOOLS, 'nft', 'tc');
    lab = new JoinedLab({ servers: 1 });
    [server] = lab.servers;
    lab.write();
  });
  afterEach(() => lab?.net.close());

  const tc = (command: string) => server.exec('tc', ...command.split(' '));
  async function says(expected: number, text: RegExp, ...args: string[]) {
    const { status, stdout, stderr } = await lab.onServer(server, '-c', lab.configFile, ...args).exited;
    assert.match(stderr, text);
    assert.equal(status, expected);
    assert.ok(!(stdout + stderr).includes(KEY));
  }

  it('names a wrong interface, qdisc or filter, and attaches nothing', async () => {
    await says(2, /no interface "eth9"/, 'eth9');
    tc('qdisc add dev eth0 ingress');
    await says(1, /an `ingress` qdisc/);
    tc('qdisc del dev eth0 ingress');
    tc('qdisc add dev eth0 clsact');
    tc('filter add dev eth0 ingress prio 1 protocol all u32 match u32 0 0');
    await says(1, /eth0 has a tc filter of another kind at priority 1/);
    assert.doesNotMatch(tc('filter show dev eth0 ingress') + tc('filter show dev eth0 egress'), /quiclb/);
  });

  it('keeps its connections when the file drops this host, renames the service or resizes the tables (long)', async () => {
    await lab.begin();
    const connections = await lab.connect(2);
    for (const service of [{ forward: 'nat', tunnel: undefined }, { servers: ['192.0.2.99'] }]) {
      lab.write(service);
      await says(2, /stays joined as before/);
    }
    lab.write({ name: 'www' }, { table_size: 131072 });
    for (let times = 0; times < 2; times++) await says(0, /"table_size" stays at 65536/);
    await askAll([...connections, ...(await lab.connect(2))]);
  });
});
