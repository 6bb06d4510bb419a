import assert from 'node:assert/strict';
import {
  MAX_HELD_OCTETS,
  SEARCH_MS,
  Searcher,
  WAVE_GAP_MS,
  WAVE_SIZE,
} from '../../src/agent/search/searcher.js';

/** A searcher on a pool with the slots 1 to `size`. `sent` has each frame's first octet, its step and its server. */
function searcherOf(size: number) {
  const states = new Map();
  const sent = [];
  const servers = Array.from({ length: size }, (_, index) => 1 + index);
  const searcher = new Searcher({
    serversOf: () => servers,
    stateOf: ({ id }) => states.get(id) ?? 'running',
    send: (_, frame, step, server) => void sent.push({ frame: frame[0], step, server }),
  });
  return {
    states,
    searcher,
    hold: (id: number, frame: number) =>
      searcher.hold({ id, key: 7, linkSlot: 0, serviceSlot: 1, likeliest: 1 }, Buffer.alloc(1200, frame)),
    take: (id: number, frame: number, now = 0, likeliest = 1) =>
      searcher.take({ id, key: 7, linkSlot: 0, serviceSlot: 1, likeliest }, Buffer.alloc(1200, frame), now),
    /** Does all that is due, and returns what has been sent since the last call. */
    sentBy(now: number) {
      while (searcher.advance(now) <= 0);
      return sent.splice(0);
    },
  };
}

describe("the agent's searches", () => {
  it('ask each server once, the likeliest first, in waves', () => {
    const { take, sentBy } = searcherOf(2 * WAVE_SIZE + 2);
    take(1, 1, 0, 100);
    const waves = [0, WAVE_GAP_MS / 2, WAVE_GAP_MS, 2 * WAVE_GAP_MS, 3 * WAVE_GAP_MS].map(sentBy);
    assert.deepEqual(
      waves.map(({ length }) => length),
      [WAVE_SIZE, 0, WAVE_SIZE, 2, 0],
    );
    assert.equal(waves[0][0].server, 100);
    assert.equal(new Set(waves.flat().map(({ server }) => server)).size, 2 * WAVE_SIZE + 2);
  });

  it('give a server that seems to be the owner the next packet at once, and no server a packet twice', () => {
    for (const turns of [1, 9, 15]) {
      const { take, sentBy, searcher } = searcherOf(WAVE_SIZE);
      for (const frame of [1, 2]) take(1, frame, 0, 60);
      for (let turn = 0; turn < turns; turn++) searcher.advance(0);
      for (const server of [59, 61]) searcher.favour(1, server);
      const offers = sentBy(0).map(({ frame, server }) => `${frame} ${server}`);
      assert.equal(offers[8 * turns], '2 59');
      assert.deepEqual([offers.length, new Set(offers).size], [2 * WAVE_SIZE, 2 * WAVE_SIZE]);
    }
  });

  it('stop once the owner is found, and give it only the packets that it may have missed', () => {
    const { take, sentBy, states } = searcherOf(4);
    take(1, 1);
    assert.equal(sentBy(0).length, 4);
    take(1, 2);
    states.set(1, 'found');
    assert.deepEqual(sentBy(1), [{ frame: 2, step: 'deliver', server: 0 }]);
    take(1, 3);
    assert.deepEqual(sentBy(2 * SEARCH_MS), [{ frame: 3, step: 'deliver', server: 0 }]);
  });

  it('deliver the last packet and the held ones when nobody has answered in time', () => {
    const { take, hold, sentBy } = searcherOf(4);
    take(1, 1);
    take(1, 2, 500);
    hold(1, 3);
    assert.equal(sentBy(SEARCH_MS - 100).length, 8);
    assert.deepEqual(
      sentBy(SEARCH_MS),
      [2, 3].map((frame) => ({ frame, step: 'deliver', server: 0 })),
    );
    assert.deepEqual(sentBy(2 * SEARCH_MS), []);
  });

  it('hold bounded memory, and get all of it back', () => {
    const { take, sentBy } = searcherOf(2);
    const offered = [0, 2 * SEARCH_MS].map((now) => {
      for (let id = 0; id < 10_000; id++) take(id, 1, now);
      const sent = sentBy(now);
      const refused = sent.filter(({ step }) => step === 'refuse').length;
      assert.equal(sentBy(now + SEARCH_MS).length, 10_000 - refused);
      return 10_000 - refused;
    });
    assert.ok(offered[0] > 4000 && offered[0] * 1200 < MAX_HELD_OCTETS, `${offered[0]} were held`);
    assert.equal(offered[1], offered[0]);
  });
});
