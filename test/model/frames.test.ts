// Runs random, mutated and truncated frames through the kernel's program. The model must allow each result.
import assert from 'node:assert/strict';
import { ticksPerSecond } from '../../src/kernel/clock.js';
import { KernelBalancer, type Result } from '../../testbed/kernel-balancer.js';
import { needs } from '../support/needs.js';
import { allowLongRun, PROPERTY } from '../support/properties.js';
import { Random } from '../support/random.js';
import { Model, type Prediction } from './model.js';
import { randomConf, randomHost, revised } from './scenario.js';
import { Traffic, type Input } from './traffic.js';

// PROPERTY_RUNS=300 gives 6 scenarios, and 10000 gives 200.
const SCENARIOS = Math.ceil(PROPERTY.numRuns / 50);
const FRAMES = 5000;

// The kernel refuses to run a program on less.
const SHORTEST_FRAME = 14;

// A generator that stopped reaching any of these would leave the comparison hollow.
const MUST_OCCUR = `pass_other pass_unknown_vlan forward_cid forward_learned_cid forward_flow forward_hash
  forward_reply forward_icmp drop_malformed drop_fragment drop_ip_options drop_too_big answered
  drop_ttl_expired drop_icmp_no_flow drop_icmp_ignored drop_forged_reply`.split(/\s+/);

describe('the kernel and the model', function () {
  const seen: Record<string, number> = {};
  let frames = 0;
  const count = (name) => (seen[name] = (seen[name] ?? 0) + 1);

  before(function () {
    needs(this, 'root');
  });

  function compare(input: Buffer, actual: Result, allowed: Prediction[]): void {
    const alike = allowed.filter(
      ({ verdict, outcome }) => verdict === actual.verdict && outcome === actual.outcome,
    );
    const expected =
      alike.find(({ frame }) => !frame || frame.equals(actual.frame)) ?? alike[0] ?? allowed[0];
    assert.equal(`${actual.verdict} ${actual.outcome}`, `${expected.verdict} ${expected.outcome}`);
    if (expected.frame && !expected.frame.equals(actual.frame)) {
      assert.equal(actual.frame.toString('hex'), expected.frame.toString('hex'));
    }
    if (actual.outcome.startsWith('drop_') && actual.verdict !== 'drop') {
      assert.ok(actual.frame.length <= input.length, 'the answer is larger than what drew it');
      count('answered');
    }
    count(actual.outcome);
    frames++;
  }

  for (let scenario = 0; scenario < SCENARIOS; scenario++) {
    it(`agree in scenario ${scenario} of seed ${PROPERTY.seed}`, function () {
      this.timeout(600_000);
      allowLongRun(this);
      const random = new Random(`${PROPERTY.seed} ${scenario}`);
      const host = randomHost(random);
      let conf = randomConf(random, scenario);
      const path = (address) => host.paths.get(address) ?? null;
      const kernel = new KernelBalancer(conf, {
        ...host,
        seed: String(PROPERTY.seed),
        path,
        ticksPerSecond: 1000 * ticksPerSecond(),
      });
      const model = new Model(kernel.balancer.config, host);
      const traffic = new Traffic(random, host, model);
      const start = frames;

      function run({ octets, link }: Input): void {
        const actual = kernel.run(octets, link);
        try {
          compare(octets, actual, model.predict(octets, link, actual));
        } catch (error) {
          error.message += `\nframe ${frames - start}, link ${link}: ${octets.toString('hex')}\n${JSON.stringify(conf)}`;
          throw error;
        }
        if (actual.outcome.startsWith('forward_')) traffic.deliver(actual.frame);
      }

      function runUntil(total: number): void {
        while (frames - start < total) {
          const input = traffic.next();
          run(input);
          if (random.chance(0.3)) run(traffic.mutated(input));
          if (random.chance(input.octets.length < 200 ? 0.002 : 0.0005)) {
            for (let length = SHORTEST_FRAME; length < input.octets.length; length++) {
              run({ ...input, octets: input.octets.subarray(0, length) });
            }
          }
          if (random.chance(0.01)) {
            const seconds = random.pick([1, 1, 1, 2, 2, 3, 7, 15, 40]);
            kernel.age(seconds);
            model.clock.now += seconds;
          }
        }
      }

      try {
        runUntil(FRAMES / 2);
        if (scenario % 3 === 0) {
          kernel.reload((conf = revised(random, conf)));
          model.reload(kernel.balancer.config);
        }
        runUntil(FRAMES);
      } finally {
        kernel.close();
      }
    });
  }

  it('have met every common outcome', () => {
    if (process.env.PROPERTY_RUNS) console.log(`      ${frames} frames:`, seen);
    assert.deepEqual(
      MUST_OCCUR.filter((outcome) => !seen[outcome]),
      [],
    );
  });
});
