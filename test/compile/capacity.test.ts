import assert from 'node:assert/strict';
import { capacitiesOf, describeCapacities } from '../../src/compile/capacity.js';
import { parseConfig } from '../../src/config/index.js';

function capacities(service = {}, top = {}) {
  const services = [{ listen: '192.0.2.10:443', servers: [{ address: '192.0.2.21' }], ...service }];
  const { config } = parseConfig(JSON.stringify({ services, ...top }));
  return capacitiesOf(config, { first: 32768, last: 60999 });
}

describe('what a configuration can hold', () => {
  it('is bound by the ports of each server behind nat', () => {
    assert.equal(
      describeCapacities(capacities()),
      [
        'capacity',
        '  all services: 262,144 flows (table_size)',
        '    up to 3,495 new connections a second, an idle flow is kept for about 75s or more',
        '    up to 104,857 a second, idle flows are evicted earlier, and nobody is refused',
        '  each IPv4 server behind nat: 56,434 flows (64,496 ports on 1 address)',
        '    up to 752 new connections a second, an idle flow is kept for about 75s or more',
        '    up to 22,573 a second, idle flows are evicted earlier, and nobody is refused',
      ].join('\n'),
    );
  });

  it("grows with nat_source in the servers' family, up to table_size", () => {
    const flows = (nat_source) => capacities({}, { nat_source, nat_ports: '20000-29999' })[1].flows;
    assert.deepEqual(
      [['198.51.100.16/30', '198.51.100.17'], ['2001:db8::/120'], ['198.51.100.0/24']].map(flows),
      [37_490, 7498, 262_144],
    );
  });

  it('has no rate of refusal under direct return, and counts with a short idle_timeout', () => {
    const [only, ...rest] = capacities({ forward: 'l2', idle_timeout: 16 });
    assert.deepEqual([only.harmlessRate, only.highestRate, rest], [16_384, undefined, []]);
  });
});
