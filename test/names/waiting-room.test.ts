import assert from 'node:assert/strict';
import fc from 'fast-check';
import { WaitingRoom } from '../../src/agent/names/waiting-room.js';
import { holds } from '../support/properties.js';

const LIMITS = {
  connections: 8,
  datagrams: 12,
  connectionsOfSource: 3,
  datagramsOfConnection: 4,
  milliseconds: 100,
};

function newRoom() {
  const room = new WaitingRoom(LIMITS);
  const drops = { expired: 0, evicted: 0, too_many: 0 };
  room.onDrop = (_, reason, count) => (drops[reason] += count);
  const arrive = (source: string, connection: number, now = 0, isProven = false) => {
    const key = `${source} ${connection}`;
    room.hold(room.find(key) ?? room.enter(key, source, 1, isProven, now), Buffer.from(key));
  };
  return { room, drops, arrive };
}

describe('the waiting room', () => {
  it('keeps within its bounds, mixes nothing up, and accounts for every datagram', function () {
    const step = fc.record({
      source: fc.constantFrom('a', 'b', 'c', 'd'),
      connection: fc.nat(4),
      copies: fc.integer({ min: 1, max: 6 }),
      pause: fc.nat(12),
      isProven: fc.boolean(),
      completes: fc.nat(4).map((draw) => draw === 0),
    });
    const keys = [...'abcd'].flatMap((source) => [0, 1, 2, 3, 4].map((n) => `${source} ${n}`));
    holds(
      this,
      fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
        const { room, drops, arrive } = newRoom();
        let [now, sent, forwarded] = [0, 0, 0];
        for (const { source, connection, copies, pause, isProven, completes } of steps) {
          room.expire((now += pause));
          for (let i = 0; i < copies; i++, sent++) arrive(source, connection, now, isProven);
          const waiters = keys.flatMap((key) => room.find(key) ?? []);
          const held = waiters.flatMap(({ datagrams }) => datagrams);
          assert.ok(waiters.length <= LIMITS.connections && held.length <= LIMITS.datagrams);
          assert.ok(waiters.filter((each) => each.source === source).length <= LIMITS.connectionsOfSource);
          assert.equal(held.length + forwarded + drops.expired + drops.evicted + drops.too_many, sent);
          for (const { key, datagrams, deadline } of waiters) {
            assert.ok(deadline > now && datagrams.length <= LIMITS.datagramsOfConnection);
            assert.ok(datagrams.every(({ buffer, length }) => buffer.toString('utf8', 0, length) === key));
          }
          const newest = room.find(`${source} ${connection}`)!;
          forwarded += completes ? newest.datagrams.length : 0;
          if (completes) room.leave(newest);
        }
        room.expire(now + LIMITS.milliseconds);
        assert.deepEqual(room.size, { connections: 0, datagrams: 0 });
      }),
    );
  });

  it("lets a flood from one source push out only that source's connections", () => {
    const { room, arrive } = newRoom();
    arrive('client', 0);
    for (let i = 0; i < 100; i++) arrive('flood', i);
    assert.ok(room.find('client 0') && !room.find('flood 0'));
  });

  it('lets no flood from forged sources push out a client that has answered a Retry', () => {
    const { room, arrive } = newRoom();
    arrive('client', 0, 0, true);
    for (let i = 0; i < 100; i++) for (const source of [`forged ${i}`, 'client']) arrive(source, 1 + i);
    assert.ok(room.find('client 0'));
  });
});
