import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { log } from '../../src/agent/log.js';
import { PeriodicTask } from '../../src/agent/periodic-task.js';
import { Throttle } from '../../src/balancer/throttle.js';
import { until } from '../../testbed/netns.js';

/** By CPU time, so that a busy host changes nothing. */
function burn(ms: number): void {
  for (const start = process.cpuUsage(); process.cpuUsage(start).user < 1000 * ms;);
}

describe('a throttle', () => {
  it('rests in proportion to the work, up to its limit', () => {
    const [free, limited] = [{}, { maxRestMs: 100 }].map((more) => new Throttle({ maxDuty: 0.001, ...more }));
    free.charge(() => limited.charge(() => burn(30)));
    assert.ok(free.restMs > 5000, `${free.restMs} ms`);
    assert.ok(limited.restMs <= 100, `${limited.restMs} ms`);
  });

  it('charges nothing for waiting', async () => {
    const throttle = new Throttle({ maxDuty: 0.25 });
    await throttle.chargeAsync(() => sleep(400));
    assert.equal(throttle.restMs, 0);
  });
});

describe('a periodic task', () => {
  const { failure } = log;
  let task: PeriodicTask;
  afterEach(() => {
    log.failure = failure;
    return task.stop();
  });

  it('never runs twice at once, and stops once its run has ended', async () => {
    let [started, ended] = [0, 0];
    task = new PeriodicTask({ action: 'work' }, async () => {
      started++;
      await sleep(30);
      ended++;
    });
    task.start(1);
    await until('a third run', () => started >= 3);
    assert.ok(started - ended <= 1);
    await task.stop();
    assert.equal(ended, started);
    const runs = started;
    await sleep(20);
    assert.equal(started, runs);
  });

  it('goes on after a failure, and logs it once while it stays the same', async () => {
    const causes = ['a', 'a', 'b', undefined, 'b'];
    const logged: string[] = [];
    log.failure = (action, error) => logged.push(`${action}: ${error.message}`);
    task = new PeriodicTask({ action: 'work' }, () => {
      const cause = causes.shift();
      if (cause) throw new Error(cause);
    });
    task.start(1);
    await until('five runs', () => causes.length === 0);
    assert.deepEqual(logged, ['work: a', 'work: b', 'work: b']);
  });

  it('does not run while its throttle rests', async () => {
    let runs = 0;
    task = new PeriodicTask({ action: 'work' }, (throttle) => {
      runs++;
      throttle.restFor(60_000);
    });
    task.start(1);
    await sleep(50);
    assert.equal(runs, 1);
  });

  it('is not starved by being started again and again', async () => {
    let runs = 0;
    task = new PeriodicTask({ action: 'work' }, () => runs++);
    for (let n = 0; n < 40; n++, await sleep(5)) task.start(50);
    assert.ok(runs > 0);
  });
});
