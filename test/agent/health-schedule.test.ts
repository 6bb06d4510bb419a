import assert from 'node:assert/strict';
import { Schedule, workOf } from '../../src/agent/health/schedule.js';
import { Sources } from '../../src/balancer/probe/sources.js';
import { DEFAULTS } from '../../src/config/defaults.js';
import { parseConfig } from '../../src/config/index.js';

const TURN_MS = 20;

/** Servers that answer `delayMs` after a probe unless they are `silent`, on a made-up clock. */
class Simulation {
  now = 0;
  delayMs = 1;
  canSend = true;
  readonly silent = new Set<number>();
  readonly unhealthy = new Set<number>();
  readonly verdictsEachTurn: number[] = [];
  readonly sentEachTurn: number[] = [];
  readonly answerAt = new Map<number, number>();
  readonly schedule = new Schedule(() => this.now);
  readonly subjects;
  /** Runs just before a probe leaves. */
  beforeSend = () => {};

  constructor(count: number, { probe = { type: 'version-negotiation' }, isNew = false, ...health } = {}) {
    this.subjects = Array.from({ length: count }, (_, id) => ({
      id,
      isNew,
      work: workOf(probe),
      health: { ...DEFAULTS.health, ...health },
    }));
    this.schedule.plan(this.subjects);
  }

  run(ms: number): void {
    for (const end = this.now + ms; this.now < end; this.now += TURN_MS) {
      const startedAt = this.now;
      let sent = 0;
      const verdicts = this.schedule.turn(startedAt, {
        findingOf: ({ id }) =>
          this.canSend
            ? { reason: this.answerAt.get(id) <= startedAt ? 'answered' : 'no_answer' }
            : undefined,
        send: ({ id, work }) => {
          this.beforeSend();
          sent++;
          this.answerAt.set(id, this.silent.has(id) || !this.canSend ? Infinity : this.now + this.delayMs);
          return work;
        },
      });
      this.sentEachTurn.push(sent);
      this.verdictsEachTurn.push(verdicts.size);
      for (const [{ id }, { reason }] of verdicts)
        this.unhealthy[reason === 'no_answer' ? 'add' : 'delete'](id);
    }
  }
}

describe('the schedule of health checks', () => {
  it('by default finds a server out after 3 to 4.1 s, whenever it stops, and back after 2 to 3.1 s', () => {
    for (let offset = 0; offset < 1000; offset += 140) {
      const simulation = new Simulation(3);
      simulation.run(2000 + offset);
      const outAfter = (ms) => (simulation.run(ms), [...simulation.unhealthy]);
      simulation.silent.add(1);
      assert.deepEqual([outAfter(3000), outAfter(1100)], [[], [1]]);
      simulation.silent.clear();
      assert.deepEqual([outAfter(2000), outAfter(1100)], [[1], []]);
    }
  });

  it('passes new servers at their first answer and all at once, whatever the interval', () => {
    const simulation = new Simulation(2000, { isNew: true, intervalMs: 3_600_000 });
    simulation.run(200);
    assert.deepEqual(simulation.verdictsEachTurn.filter(Boolean), [2000]);
    assert.ok(Math.max(...simulation.sentEachTurn) <= 512);
  });

  it('lets new servers wait half a second for one that is silent, which fails as any other does', () => {
    const simulation = new Simulation(3, { isNew: true });
    simulation.silent.add(1);
    simulation.run(540);
    assert.deepEqual(simulation.verdictsEachTurn.filter(Boolean), [2]);
    simulation.run(2400);
    assert.equal(simulation.unhealthy.size, 0);
    simulation.run(1100);
    assert.deepEqual([...simulation.unhealthy], [1]);
  });

  it('counts only misses in a row', () => {
    const simulation = new Simulation(1);
    for (let round = 0; round < 5; round++) {
      simulation.silent.add(0);
      simulation.run(2000);
      simulation.silent.clear();
      simulation.run(1000);
      assert.equal(simulation.unhealthy.size, 0);
    }
  });

  it('spreads 16,384 servers evenly over the interval, after a stall too', () => {
    const simulation = new Simulation(16_384, { fall: 1 });
    simulation.run(1000 + TURN_MS);
    assert.equal(simulation.answerAt.size, 16_384);
    assert.ok(Math.max(...simulation.sentEachTurn) <= 329);

    simulation.now += 30_000;
    simulation.run(2000);
    assert.ok(Math.max(...simulation.sentEachTurn) <= 513);
    assert.equal(simulation.unhealthy.size, 0);
  });

  it('gives a probe that left late its time to be answered', () => {
    const simulation = new Simulation(1, { fall: 1 });
    simulation.delayMs = 500;
    simulation.beforeSend = () => (simulation.now += 5000);
    for (let turn = 0; turn < 200; turn++) {
      simulation.run(TURN_MS);
      assert.equal(simulation.unhealthy.size, 0);
    }
    assert.ok(simulation.sentEachTurn.filter(Boolean).length > 3);
  });

  it('sends fewer probes in a turn when each is a handshake', () => {
    const simulation = new Simulation(16_384, { probe: { type: 'handshake', alpn: ['h3'] } });
    simulation.run(1000);
    assert.ok(Math.max(...simulation.sentEachTurn) <= 17);
    assert.ok(simulation.answerAt.size > 700);
  });

  it('lets a probe of several round trips finish after a stall', () => {
    const simulation = new Simulation(1, { fall: 1 });
    simulation.delayMs = 30_100;
    simulation.run(TURN_MS);
    simulation.delayMs = 1;
    simulation.now += 30_000;
    for (let turn = 0; turn < 100; turn++) {
      simulation.run(TURN_MS);
      assert.equal(simulation.unhealthy.size, 0);
    }
  });

  it('holds nothing against a server that it could not probe', () => {
    const simulation = new Simulation(1);
    simulation.canSend = false;
    simulation.run(10_000);
    assert.equal(simulation.unhealthy.size, 0);
  });

  it('keeps count through reloads that come faster than probes', () => {
    const simulation = new Simulation(10);
    simulation.silent.add(9);
    for (let reload = 0; reload < 41; reload++) {
      simulation.schedule.plan(simulation.subjects.map((subject) => ({ ...subject })));
      simulation.run(100);
    }
    assert.deepEqual([...simulation.unhealthy], [9]);
  });
});

describe('the source of a direct-return probe', () => {
  const servers = [{ address: '192.0.2.21' }];
  const services = [
    { listen: ['[2001:db8:f::10]:443', '203.0.113.10:443'], forward: 'l2', servers },
    { listen: '203.0.113.11:443', servers },
  ];
  const { config } = parseConfig(JSON.stringify({ services }));
  const choose = (local, preferred) => {
    const ends = new Sources(config, local).choose(config.services[0], preferred);
    return ends && `${ends.source} ${ends.service.address}`;
  };

  it('is the address that leads to the server, with a service address of its family', () => {
    assert.equal(choose(['2001:db8::2', '198.51.100.2', '192.0.2.2'], '192.0.2.2'), '192.0.2.2 203.0.113.10');
  });

  it("is never the service's own address, and another service's only for want of a better", () => {
    assert.equal(choose(['203.0.113.10'], '203.0.113.10'), undefined);
    assert.equal(choose(['203.0.113.11', '2001:db8::2'], '203.0.113.11'), '2001:db8::2 2001:db8:f::10');
    assert.equal(choose(['203.0.113.10', '203.0.113.11'], '203.0.113.10'), '203.0.113.11 203.0.113.10');
  });
});
