import assert from 'node:assert/strict';
import { summarise } from '../../src/config/write/summary.js';
import { selectServices } from '../../src/library/select.js';
import { assertRefused, assertRoundTrip, parse, withService } from './helpers.js';

describe('port ranges in conf.json', () => {
  it('are kept whole, shown by check, and found by any of their ports', () => {
    const { config } = parse(
      withService({ listen: ['192.0.2.11:20000-29999', ':100 - 200', '[2001:db8::1]:7-7'] }),
    );
    assert.equal(config.services[0].name, '192.0.2.11:20000-29999');
    assert.match(summarise(config), /listen +192.0.2.11:20000-29999, :100-200, \[2001:db8::1\]:7\n/);
    assert.equal(selectServices(config, '192.0.2.11:25000').length, 1);
    assertRoundTrip(config);
  });

  const listen = '192.0.2.11:20000-29999';
  for (const [settings, field, pattern] of [
    [{ listen: '192.0.2.11:9-8' }, 'listen', /backwards/],
    [{ listen: '192.0.2.11:9-65536' }, 'listen', /not a port/],
    [{ listen: [listen, '192.0.2.11:29999'] }, 'listen[1]', /overlaps/],
    [{ listen: ['192.0.2.11:25000', listen] }, 'listen[1]', /overlaps/],
    [{ listen, servers: [{ address: '192.0.2.11:25000' }] }, 'servers[0].address', /loop/],
    [{ listen, servers: [{ address: '192.0.2.11' }] }, 'servers[0].address', /loop/],
    [
      { listen, forward: 'l2', servers: [{ address: '192.0.2.21:20000' }] },
      'servers[0].address',
      /cannot change the port/,
    ],
  ] as const) {
    it(`refuse ${JSON.stringify(settings)}`, () =>
      assertRefused(withService(settings), `services[0].${field}`, pattern));
  }

  it('refuse so many staggered ranges that the table would be vast', () => {
    const staggered = Array.from({ length: 400 }, (_, n) => `[2001:db8::${n + 1}]:${1000 + n}-${5000 + n}`);
    assertRefused(withService({ listen: staggered }), 'services', /same ranges/);
  });
});
