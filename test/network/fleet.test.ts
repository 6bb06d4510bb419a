import assert from 'node:assert/strict';
import { needs } from '../support/needs.js';
import { Process, projectRoot } from '../../testbed/netns.js';

describe('examples/fleet', function () {
  this.timeout(300_000);
  let example;

  afterEach(() => example?.stop());

  it('finishes 50 transfers over direct return and 50 over nat, while balancers come and go (long)', async function () {
    needs(this, 'root', 'ip', 'ethtool', 'openssl', 'bird', '/dev/net/tun');
    example = new Process([`${projectRoot}examples/fleet/run.sh`, '--no-build']);
    const { stdout } = await example.succeeded();

    for (const service of ['direct', 'nat']) {
      assert.match(stdout, new RegExp(`^${service}: 50 of 50 transfers finished intact$`, 'm'));
      // Transfers began on the balancer that was cut off, and the newcomer took some over by their CIDs alone.
      assert.match(stdout, new RegExp(`lb-1, ${service}: [1-9]`));
      assert.match(
        stdout,
        new RegExp(`lb-3, ${service}: [1-9]\\d* flows, [1-9]\\d* packets .* and 0 by hash`),
      );
    }
    assert.match(stdout, /lb-2 has detached/);
  });
});
