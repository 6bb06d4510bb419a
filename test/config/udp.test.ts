import assert from 'node:assert/strict';
import { summarise } from '../../src/config/write/summary.js';
import { assertRefused, assertRoundTrip, parse } from './helpers.js';

const conf = (settings) => ({
  services: [{ listen: '192.0.2.10:53', protocols: ['udp'], servers: ['192.0.2.21'], ...settings }],
});

describe('a service of plain UDP', () => {
  it('carries DNS on port 53', () => {
    const { config, warnings } = parse(conf({ protocols: ['tcp', 'udp'] }));
    assert.deepEqual(warnings, []);
    assert.match(summarise(config), /DNS over UDP and TCP/);
    assertRoundTrip(config);
  });

  it('warns that it has no probe on any other', () => {
    assert.match(parse(conf({ listen: '192.0.2.10:514' })).warnings.join(), /no default probe/);
    assert.deepEqual(parse(conf({ listen: '192.0.2.10:514', health: false })).warnings, []);
  });

  for (const [field, value, pattern] of [
    ['protocols', ['quic', 'udp'], /either "quic" or "udp"/],
    ['retry', { token_format: 'no-shared-state' }, /for QUIC/],
    ['routes', [{ server_name: 'example.com' }], /plain UDP has no name/],
  ]) {
    it(`refuses ${field} ${JSON.stringify(value)}`, () =>
      assertRefused(conf({ [field]: value }), `services[0].${field}`, pattern));
  }
});
