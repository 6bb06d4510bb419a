// `connections` over a table of a million flows, which this writes into the balancer's maps itself.
import assert from 'node:assert/strict';
import { balancerOn } from '../../src/balancer/find.js';
import { layouts } from '../../src/balancer/layouts.js';
import { jiffies, withMemory } from '../../src/balancer/leases.js';
import { addressBytes } from '../../src/config/values/address.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot } from '../../testbed/netns.js';
import { service } from '../network/status-peers.js';
import { needs } from '../support/needs.js';

const FLOWS = 1_000_000;
const REPORT_PEAK = 'process.on("exit", () => console.error(process.resourceUsage().maxRSS))';

describe('a million connections', function () {
  this.timeout(300_000);
  let lab: Lab;
  after(() => lab?.net.close());

  /** Through a reader that starts late, so that output would pile up. */
  async function list(): Promise<{ lines: number; peakMiB: number }> {
    const hook = lab.net.file('peak.cjs', REPORT_PEAK);
    const program = `${process.execPath} --require ${hook} ${projectRoot}dist/cli/main.js`;
    const { stdout, stderr } = await lab.balancer.run('sh', [
      '-c',
      `${program} connections --json | (sleep 5; wc -l)`,
    ]);
    return { lines: Number(stdout), peakMiB: Math.round(Number(stderr) / 1024) };
  }

  it('are listed in little more memory than none', async function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab();
    const file = lab.net.file('conf.json', {
      table_size: 2 ** 20,
      services: [service({ idle_timeout: '1h' })],
    });
    await lab.run('attach', 'eth0', '--oneshot', '-c', file);
    const none = await list();

    const balancer = lab.balancer.enter(() => balancerOn('eth0'));
    const flow = layouts()
      .struct('flow')
      .encode({
        client: addressBytes('198.51.100.1'),
        lease: { used: jiffies() % 2 ** 32, used_high: Math.floor(jiffies() / 2 ** 32) },
        listen_address: 1,
        listen_port: 443,
        server: balancer.services[0].servers[0].id,
      });
    withMemory([balancer.map('flows')], (flows) => flows.fill(flow, 0, FLOWS * flow.length));
    balancer.close();

    const all = await list();
    console.log(`      at most ${all.peakMiB} MiB resident, against ${none.peakMiB} MiB for none`);
    assert.deepEqual([none.lines, all.lines], [0, FLOWS]);
    // The output has 150 MiB, and the table 100.
    assert.ok(all.peakMiB < none.peakMiB + 64);
  });
});
