import assert from 'node:assert/strict';
import { projectRoot } from '../../testbed/host.js';
import { Process } from '../../testbed/process.js';
import { balancers, service, VIP } from './setup.js';

const RUNNERS = 4;
const ROUNDS = 15_000;
const { QUICLB_TEST_BUNDLES: bundles } = process.env;
const RUNNER = bundles ? [`${bundles}/race-runner.mjs`] : ['--import', 'tsx', 'test/packet/race-runner.ts'];

describe('several CPUs that create, renew and reclaim the same entries', function () {
  this.timeout(600_000);
  const load = balancers();
  let runners: Process[] = [];
  // After a time-out too, or they would starve the tests that follow.
  afterEach(() => runners.forEach((runner) => runner.kill()));

  for (const weaklyOrdered of [false, true]) {
    it(`send no reply to another server's client, or to a mix of two${weaklyOrdered ? ', with the locks of arm64' : ''}`, async function () {
      if (!weaklyOrdered && process.arch !== 'x64') this.skip();
      const natPorts = { first: 20_000, count: 32, gapFirst: 0, gapLength: 0 };
      // The balancer's seconds pass in milliseconds, so that entries lapse and proven flows give way.
      const lb = load(service({ listen: `${VIP[4]}:443`, idle_timeout: '20s' }), {
        natPorts,
        weaklyOrdered,
        ticksPerSecond: 4,
      });
      const command = [process.execPath, ...RUNNER, lb.balancer.links[0].program.id, ROUNDS];
      runners = Array.from({ length: RUNNERS }, () => new Process(command.map(String), { cwd: projectRoot }));
      await Promise.all(runners.map((runner) => runner.line('ready')));
      for (const runner of runners) runner.child.stdin.write('go\n');
      for (const runner of runners) {
        const { own, wrong } = JSON.parse((await runner.succeeded()).stdout.split('\n')[1]);
        assert.equal(wrong, 0);
        assert.ok(own > 0);
      }
      assert.ok(lb.events().evictions > natPorts.count, JSON.stringify(lb.events()));
    });
  }
});
