// scripts/long-run.sh search. It prints the figures of docs/reference/performance.md.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { DEFAULTS } from '../../src/config/defaults.js';
import { VIP } from '../../testbed/addresses.js';
import { capture } from '../../testbed/capture.js';
import { lose, queueBefore } from '../../testbed/filters.js';
import { Lab } from '../../testbed/lab.js';
import { createSite, download } from '../../testbed/peers.js';
import { countsOn } from '../support/datagrams.js';
import { startFlood } from './flood.js';
import { describeMigrations, migrate, STACKS, startPool, type Mode, type Stack } from './stock.js';
import { offersIn } from './offers.js';

const COUNT = 100;
const ALL = Object.keys(STACKS) as Stack[];
const poolOf = (stack: Stack, size = 4): Stack[] => Array(size).fill(stack);
const say = (text: string) => console.log(`      ${text}`);

/** The median time from a client's first packet on a new port to the first that it gets there, in milliseconds. */
async function medianDelay(lab: Lab, count: number): Promise<number> {
  const site = createSite(lab.net, 1000);
  const recording = await capture(lab.client.link, 'udp port 443');
  const args = ['--change-local-addr=50ms', '--delay-stream=150ms'];
  for (let n = 0; n < count; n++) await download(lab.client, site, { address: VIP[4], args });
  await recording.stop();

  /** When each port of the client first appears. */
  function firstTimes(filter: string): Map<string, number> {
    const text = execFileSync('tcpdump', ['-r', recording.file, '-ttnq', filter], {
      encoding: 'utf8',
      stdio: 'pipe',
    });
    const packets = [...text.matchAll(/^([\d.]+) IP \S+\.(\d+) > \S+\.(\d+):/gm)].reverse();
    return new Map(packets.map(([, time, from, to]) => [from === '443' ? to : from, 1000 * Number(time)]));
  }
  const [opened, sent, heard] = ['udp[8] >= 0x80', 'dst port 443', 'src port 443'].map(firstTimes);
  const delays = [...sent]
    .filter(([port]) => !opened.has(port))
    .map(([port, at]) => (heard.get(port) ?? Infinity) - at);
  assert.ok(delays.length > count / 2, 'too few of the clients migrated');
  return delays.sort((a, b) => a - b)[delays.length >> 1];
}

for (const forward of ['nat', 'join'] as Mode[]) {
  describeMigrations(
    COUNT,
    ALL.map((stack) => poolOf(stack)),
    ['in mid-download', 'idle'],
    forward,
  );

  describe(`the search under strain, with ${forward}`, function () {
    this.timeout(600_000);

    async function withPool<T>(
      context: Mocha.Context,
      stacks: Stack[],
      use: (lab: Lab) => Promise<T>,
    ): Promise<T> {
      const lab = new Lab({ servers: stacks.length, forward });
      try {
        await startPool(context, lab, stacks, forward);
        return await use(lab);
      } finally {
        await lab.net.close();
      }
    }

    for (const stack of ALL) {
      it(`does as well at 5% loss as one server does: ${stack}`, async function () {
        const lossy = (lab: Lab) => (lose(lab.client.link, 0.05), migrate(lab, 'idle', COUNT, [], 25));
        const [four, one] = [
          await withPool(this, poolOf(stack), lossy),
          await withPool(this, [stack], lossy),
        ];
        say(`${four} of ${COUNT} intact with four servers, and ${one} with one`);
        // Two standard deviations of the difference between two such counts.
        assert.ok(one - four <= 2 * Math.sqrt(2 * COUNT - one - four));
      });
    }

    it('adds under 5 ms with 64 servers', async function () {
      const measure = (lab: Lab) => medianDelay(lab, 31);
      const [many, one] = [
        await withPool(this, poolOf('nginx', 64), measure),
        await withPool(this, ['nginx'], measure),
      ];
      say(`a median of ${many.toFixed(2)} ms with 64 servers, and ${one.toFixed(2)} ms with one`);
      assert.ok(many - one < 5);
    });

    for (const isSpread of [false, true]) {
      it(`keeps to its budget in a flood from ${isSpread ? 'all prefixes' : 'one prefix, which spares other clients'}`, function () {
        return withPool(this, poolOf('Caddy'), async (lab) => {
          queueBefore(lab.balancer.link);
          const flood = startFlood(lab, { rate: 100_000, seconds: 60, isSpread });
          await flood.line('in 1 s');
          const [began, before] = [performance.now(), offersIn(lab)];
          const intact = await migrate(lab, 'idle', COUNT, ['--timeout=5s'], 25);
          const offers = Math.max(...offersIn(lab).map((count, n) => count - before[n]));
          const seconds = (performance.now() - began) / 1000;
          assert.ok(flood.running, `the flood ended before the migrations: ${flood.stderr}`);
          const [, sent, during] = /sent (\d+) in (\d+) s\n$/.exec((await flood.stop()).stdout).map(Number);
          say(`${intact} of ${COUNT} intact, under ${Math.round(sent / during)} packets a second`);
          say(
            `at most ${Math.round(offers / seconds)} offers a second to a server; ${countsOn(lab.balancer).searches_refused} refused`,
          );
          assert.ok(offers <= DEFAULTS.searchBudget * Math.ceil(seconds + 1));
          assert.ok(isSpread || intact >= 0.95 * COUNT);
        });
      });
    }
  });
}
