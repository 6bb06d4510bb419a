// What commands cost, and say, where a balancer has more services than the one in question.
import assert from 'node:assert/strict';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { programUnderTest } from '../../testbed/release.js';
import { needs } from '../support/needs.js';
import { configure, METRICS, output, server, service, startAttach, VIP4 } from './status-peers.js';

describe('a balancer with several services', function () {
  this.timeout(180_000);
  let lab: Lab;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab();
  });

  afterEach(() => lab?.net.close());

  it('holds a deny file that 100 services name only once, in a heap of 128 MiB (long)', async () => {
    const run = async (...args: string[]) =>
      (
        await lab.balancer
          .spawn(process.execPath, ['--max-old-space-size=128', programUnderTest(), ...args])
          .succeeded()
      ).stdout;
    const list = (first: number) =>
      lab.net.file(
        'deny.txt',
        Array.from({ length: 50_000 }, (_, n) => `2001:db8:bad:${(first + n).toString(16)}::/64`).join('\n'),
      );
    const deny = list(1);
    const conf = configure(
      lab,
      ...Array.from({ length: 100 }, (_, n) =>
        service({ name: `s${n}`, listen: `${VIP4}:${1000 + n}`, deny }),
      ),
    );
    await run('attach', 'eth0', '--oneshot', '-c', conf);
    assert.equal(JSON.parse(await run('status', '--json')).balancers[0].config_state, 'loaded');
    assert.equal((await run('check', '-c', conf)).match(/deny +50,000 prefixes/g).length, 100);

    list(2);
    assert.deepEqual((await run('reload', '--dry-run')).split('\n').slice(198, 200), [
      '- service s99: deny 2001:db8:bad:1::/64',
      '+ service s99: deny 2001:db8:bad:c351::/64',
    ]);
  });

  it("says of a misspelt interface that there is none, although the agent's metrics port is taken", async () => {
    await startAttach(lab, [service()], '--metrics', METRICS).line('attached');
    const { status, stderr } = await lab.start(
      'attach',
      'eht0',
      '-c',
      configure(lab, service()),
      '--metrics',
      METRICS,
    ).exited;
    assert.match(stderr, /no interface.*eht0/);
    assert.equal(status, 2);
  });

  it('tells a standby in one line that it lacks its addresses', async () => {
    configure(lab, ...[97, 98, 99].map((n) => service({ name: `s${n}`, listen: `192.0.2.${n}:443` })));
    await lab.attachOnce();
    const { stderr } = await lab.run('reload');
    assert.equal(stderr.match(/not an address of this host/g).length, 1);
    assert.match(stderr, /192\.0\.2\.97, .* and likewise for 2 other listen addresses/);
  });

  it('leaves the troubles of other services out of doctor --service and --server', async () => {
    // Its address is on the subnet but not on the host, and its only server is drained.
    const other = service({ name: 'other', listen: '192.0.2.99:443', servers: [server(2)] });
    configure(lab, service({ servers: [server(1)] }), other);
    await lab.attachOnce();
    await output(lab, 'drain', 'web-2');
    const troubles = async (...args: string[]) => {
      const { checks } = JSON.parse((await lab.start('doctor', '--json', ...args).exited).stdout);
      return checks
        .filter((check) => check.service === null && /\bother\b/.test(check.message))
        .map(({ check }) => check);
    };
    assert.deepEqual(await troubles('--service', 'other'), ['network', 'servers']);
    assert.deepEqual(await troubles('--service', 'web'), []);
    assert.deepEqual(await troubles('--server', 'web-1'), []);
  });
});
