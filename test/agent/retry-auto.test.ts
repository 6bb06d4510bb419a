import assert from 'node:assert/strict';
import { AutoSwitch } from '../../src/agent/retry/auto.js';

/** The state after each second at the given rates, as a string of 0 and 1. */
function states(rates: number[], active = false): string {
  const auto = new AutoSwitch();
  const limits = { onRate: 1000, offRate: 500 };
  let initials = 1e9;
  active = auto.sample(limits, active, initials, 0);
  return rates
    .map((rate, i) => +(active = auto.sample(limits, active, (initials += rate), 1000 * (i + 1))))
    .join('');
}

describe('AutoSwitch', () => {
  it('turns on above the upper rate only', () => assert.equal(states([0, 700, 1000, 1001]), '0001'));
  it('stays on between the rates', () => assert.equal(states([2000, ...Array(7).fill(500)]), '11111111'));
  it('turns off after five calm seconds in a row', () =>
    assert.equal(states([2000, 0, 0, 600, 0, 0, 0, 0, 0, 700]), '1111111100'));
  it('keeps the state that an earlier agent left', () =>
    assert.equal(states([0, 0, 0, 0, 0], true), '11110'));
});
