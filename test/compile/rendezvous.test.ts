import assert from 'node:assert/strict';
import { firstRanked, rankMembers } from '../../src/compile/rendezvous.js';

const SIZE = 16381;
const pool = (count: number, weightOf: (slot: number) => number = () => 1) =>
  Array.from({ length: count }, (_, index) => ({
    identity: `192.0.2.${index}`,
    weight: weightOf(index + 1),
    slot: index + 1,
  }));

describe('rendezvous hashing', () => {
  it('shares the rows out by weight', () => {
    for (const members of [pool(2, (slot) => 3 * slot - 2), pool(10, (slot) => slot), pool(40)]) {
      const table = firstRanked(members, SIZE);
      const total = members.reduce((sum, { weight }) => sum + weight, 0);
      for (const { slot, weight } of members) {
        const [due, got] = [(SIZE * weight) / total, table.filter((each) => each === slot).length];
        assert.ok(Math.abs(got - due) < 4 * Math.sqrt(due), `${got} rows, not ${due}`);
      }
    }
  });

  it("keeps the others' order when servers come or go", () => {
    const all = pool(20, (slot) => 1 + (slot % 3));
    const some = all.filter(({ slot }) => slot % 4 === 0);
    const [ranking, earlier] = [rankMembers(all, SIZE, 20), firstRanked(some, SIZE)];
    for (let row = 0; row < SIZE; row++)
      assert.equal(
        ranking.subarray(20 * row).find((slot) => slot % 4 === 0),
        earlier[row],
      );
    assert.deepEqual(
      rankMembers(all, SIZE, 4),
      ranking.filter((_, index) => index % 20 < 4),
    );
  });

  it('ranks every member of a small pool, however unequal, and none of an empty one', () => {
    const ranking = rankMembers(
      pool(3, (slot) => (slot === 1 ? 1000 : 1)),
      SIZE,
      4,
    );
    for (let row = 0; row < SIZE; row++)
      assert.deepEqual([...ranking.slice(4 * row, 4 * row + 4).sort()], [0, 1, 2, 3]);
    assert.ok(firstRanked([], SIZE).every((slot) => slot === 0));
  });
});
