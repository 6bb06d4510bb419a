// Floods from forged sources, with Retry off. The servers answer them, as real ones would.
//
// Every real client gets one try and sends nothing twice, so one that a flood displaces in mid-handshake shows.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Lab } from '../../testbed/lab.js';
import { createSite, download, PEER_TOOLS, startServer } from '../../testbed/peers.js';
import type { Crowd } from '../../testbed/crowd/crowd.js';
import { attach, countsIn, gather, SERVICE } from '../../testbed/crowd/gather.js';
import { needs } from '../support/needs.js';

/** The smallest that is allowed, so that a flood soon fills it. */
const TABLE_SIZE = 65536;
/** More than a server has ports, or than the tables and their reserves have entries. */
const ENOUGH_SOURCES = { nat: 75_000, l2: 100_000 };
const ESTABLISHED = 500;
const [ROUNDS, NEWCOMERS_PER_ROUND] = [20, 25];
/** With a round trip of 50 ms, that is 10,000 new sources a second. */
const SOURCES_PER_ROUND_TRIP = 500;
/** Longer than the two seconds for which an entry counts as in use. */
const LONG_SILENCE_MS = 3000;

const FLOODS = {
  'one packet': ['initial'],
  'two packets': ['initial', 'initial'],
  'many packets': ['initial', 'handshake', 'short', 'short', 'short'],
};

describe('floods (long)', function () {
  this.timeout(240_000);
  let lab: Lab, crowd: Crowd;
  beforeEach(function () {
    needs(this, ...PEER_TOOLS);
  });
  afterEach(() => lab?.net.close());

  async function newcomers(duringRoundTrip?: () => Promise<void>): Promise<number[]> {
    const all = [];
    for (let round = 0; round < ROUNDS; round++)
      all.push(...(await crowd.open(NEWCOMERS_PER_ROUND, duringRoundTrip)));
    return all;
  }

  for (const forward of ['nat', 'l2'] as const) {
    for (const [name, packets] of Object.entries(FLOODS)) {
      const mark = name === 'two packets' ? '' : ' (long)';
      it(`of ${name} from each source neither move, re-port nor shut out connections over ${forward}${mark}`, async () => {
        const gathering = gather(forward, 2, 10_000);
        ({ lab, crowd } = gathering);
        await attach(gathering, { table_size: TABLE_SIZE });
        const silent = await crowd.open(ESTABLISHED);
        const longSilence = sleep(LONG_SILENCE_MS);
        assert.equal(new Set(silent.map((connection) => crowd.serverOf(connection))).size, 2);
        // Now a forgotten flow of web-1 would be hashed to web-2, whose ports the whole flood competes for.
        await lab.run('drain', 'eth0', 'web-1');

        const control = await newcomers();
        await crowd.flood(ENOUGH_SOURCES[forward], packets);
        await longSilence;
        const underFlood = await newcomers(() => crowd.flood(SOURCES_PER_ROUND_TRIP, packets));
        const served = (group) =>
          `${group.filter((each) => !crowd.harmed.has(each)).length} of ${group.length}`;
        console.log(
          `      newcomers served: ${served(underFlood)} under the flood, ${served(control)} without it`,
        );

        // Now a forgotten newcomer could be hashed to web-1. Direct return sees no replies, so it cannot tell a
        // forger that feigns a handshake from a client: after such a flood, newcomers rely on the hash alone.
        if (forward === 'nat' || !packets.includes('handshake')) await lab.run('undrain', 'eth0', 'web-1');
        const all = [...silent, ...control, ...underFlood];
        await crowd.receivePush(all);
        await crowd.pingWithNewCid(all);
        assert.deepEqual(
          [silent, control, underFlood].map((group) => crowd.harmTo(group)),
          [{}, {}, {}],
        );
        const { evictions, flow_table_full } = await countsIn(lab);
        assert.ok(evictions + flow_table_full > TABLE_SIZE / 4, 'the flood caused no shortage');

        // The tables are still full of the flood.
        const site = createSite(lab.net);
        for (const { host, mock, listensOn } of gathering.servers) {
          mock.socket.close();
          await startServer(host, site, { address: listensOn });
        }
        await download(lab.router, site, SERVICE);
      });
    }
  }

  it('that turn the NAT ports over within a second give up their oldest, and not a newcomer', async () => {
    const gathering = gather('nat', 1, 10_000);
    ({ lab, crowd } = gathering);
    // So few ports that the flood is that fast on any machine.
    await attach(gathering, { nat_ports: '20000-22047' });
    await crowd.flood(3000, ['initial']);
    const arrivals = await crowd.open(50, () => crowd.flood(200, ['initial']));
    assert.deepEqual(crowd.harmTo(arrivals), {});
  });

  it('of real clients that use up the NAT ports are counted, and take no port that is in use', async () => {
    const gathering = gather('nat', 1, 10_000);
    ({ lab, crowd } = gathering);
    await attach(gathering, { nat_ports: '20000-20063' });
    const live = await crowd.open(8);
    // One at a time, so that each has proved itself before the next looks for a port, and none is left over.
    const rush = [];
    while (rush.length < 56) rush.push(...(await crowd.open(1, () => crowd.ping([...live, ...rush]))));
    await crowd.ping([...live, ...rush]);
    const surplus = await crowd.open(50, () => crowd.ping(live));
    await crowd.ping(live);
    assert.deepEqual(crowd.harmTo(live), {});
    assert.ok(crowd.harmTo([...rush, ...surplus]).refused >= surplus.length);
    assert.ok((await countsIn(lab)).nat_exhausted > 0, 'no refusal was counted');

    // The rush has fallen silent, so its ports go to the next clients long before `idle_timeout`.
    for (let waited = 0; waited < LONG_SILENCE_MS; waited += 250)
      await sleep(250).then(() => crowd.ping(live));
    const later = await crowd.open(8);
    await crowd.ping(live);
    assert.deepEqual(crowd.harmTo([...live, ...later]), {});
  });
});
