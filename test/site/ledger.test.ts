import assert from 'node:assert/strict';
import { deathExcuse, resizeExcuse, standingExcuses, takeoverExcuses } from './excuses.js';
import { Ledger, type Excuse, type Visit } from './ledger.js';
import { shortfalls } from './load.js';

const CROWD = { name: 'crowd', rate: 100, least: 50 };
const LOADS = [CROWD, { name: 'downloads', atOnce: 16, least: 1 }];
const VISIT = {
  workload: 'crowd',
  protocol: 'quic',
  client: 'quiche',
  lossy: false,
  began: 9,
  ended: 20,
} as const;
const FAILED = { failure: 'timed out' };

const packet = (at: number, balancer: string, server?: string, more = {}) =>
  ({ at, balancer, server, clientPort: 1, isHandshake: false, ...more }) as const;

/** The verdict on so many connections that are all alike. */
function judge(excuses: Excuse[], visit: Partial<Visit>, packets, count = 1, lostByLinks = 0) {
  const ledger = new Ledger();
  for (const excuse of [...standingExcuses(ledger, () => lostByLinks), ...excuses]) ledger.excuse(excuse);
  for (let n = 0; n < count; n++) ledger.record({ ...VISIT, ...visit });
  return ledger.judge(async (visits) => visits.map(() => packets));
}

function itJudges(excuses: Excuse[], cases: [string, boolean, Partial<Visit>, object[]][]) {
  for (const [what, isExcused, visit, packets] of cases) {
    it(`${isExcused ? 'excuses' : 'blames the balancer for'} ${what}`, async () => {
      assert.equal((await judge(excuses, visit, packets)).faults.length, isExcused ? 0 : 1);
    });
  }
}

describe("the site's ledger", () => {
  describe('when web-1 dies at 10 s', () => {
    const excuses = [deathExcuse('web-1', { from: 10, to: 15 }, LOADS)];
    itJudges(excuses, [
      ['a connection that went to it', true, FAILED, [packet(11, 'lb-1', 'web-1')]],
      ['one that went to it after it should be out', false, FAILED, [packet(16, 'lb-1', 'web-1')]],
      ['one that went to the other server', false, FAILED, [packet(11, 'lb-1', 'web-2')]],
      ['one that went to no server', false, FAILED, [packet(11, 'lb-1')]],
      ['one of which the wire shows nothing', false, FAILED, []],
      ['one that strayed to it', false, FAILED, [packet(9, 'lb-1', 'web-2'), packet(11, 'lb-1', 'web-1')]],
      ['one that was lost before', false, FAILED, [packet(9, 'lb-1', 'web-1'), packet(9.5, 'lb-1')]],
    ]);

    it('has a cap that half of the new connections fit under, and all of them do not', async () => {
      const { excused } = await judge(excuses, FAILED, [packet(11, 'lb-1', 'web-1')], 500);
      assert.deepEqual([excused[0].count, excused[0].cap], [500, 276]);
    });
  });

  it('excuses as many lost packets as the links have counted, and no failure', async () => {
    const packets = [packet(9, 'lb-1', 'web-1'), packet(9.1, 'lb-1'), packet(9.3, 'lb-1', 'web-1')];
    assert.equal((await judge([], { resent: true }, packets, 3, 0)).faults.length, 3);
    assert.equal((await judge([], FAILED, packets, 3, 3)).faults.length, 3);
    const { excused } = await judge([], { resent: true }, packets, 3, 2);
    assert.deepEqual([excused[0].count, excused[0].cap], [3, 2]);
  });

  for (const isNat of [true, false]) {
    describe(`when lb-2 takes over ${isNat ? 'nat' : 'direct return'} at 10 s`, () => {
      const takeover = { oldBalancer: 'lb-1', move: { from: 10, to: 10.01 }, isNat, unusualPools: [] };
      const [tcp, curl] = [{ ...FAILED, protocol: 'tcp' } as const, { ...FAILED, client: 'curl' }];
      const [before, after] = [packet(9, 'lb-1', 'web-1'), packet(11, 'lb-2', 'web-1')];
      const rebound = (server: string) => packet(11, 'lb-2', server, { clientPort: 2 });
      itJudges(takeoverExcuses(takeover, LOADS), [
        ['TCP that moved', isNat, tcp, [before, after]],
        ['TCP that never came to lb-2', false, tcp, [before]],
        ['TCP that began on lb-2', false, tcp, [after]],
        ['TCP that lb-1 had lost already', false, tcp, [before, packet(9.5, 'lb-1'), after]],
        ['a curl that moved', isNat, curl, [before, after]],
        ['a curl that lb-2 dropped', false, curl, [before, packet(11, 'lb-2')]],
        ['a handshake that moved', isNat, FAILED, [before, { ...after, isHandshake: true }]],
        ['a client with a new port and another server', true, FAILED, [before, rebound('web-2')]],
        ['a client with a new port and the same server', false, FAILED, [before, rebound('web-1')]],
        [
          'a client with the same port and another server',
          false,
          FAILED,
          [before, packet(11, 'lb-2', 'web-2')],
        ],
      ]);
    });
  }

  describe('when the tables are resized from 10 to 11 s', () => {
    const [resent, next] = [{ resent: true }, packet(12, 'lb-1', 'web-1')];
    itJudges(
      [resizeExcuse({ from: 10, to: 11 }, LOADS)],
      [
        ['a resend of a packet that was dropped then', true, resent, [packet(10.5, 'lb-1'), next]],
        ['a failure after that', false, FAILED, [packet(10.5, 'lb-1'), next]],
        ['a resend of one that was dropped before', false, resent, [packet(9, 'lb-1'), next]],
        ['the same on the lossy link', false, { ...resent, lossy: true }, [packet(9, 'lb-1'), next]],
        ['a resend that the lossy link caused', true, { ...resent, lossy: true }, [next]],
        ['a failure on the lossy link', false, { ...FAILED, lossy: true }, [next]],
      ],
    );
  });

  it('takes a connection for new at a drained server by its first packet on the wire', async () => {
    const faultsOf = async (...packets) => {
      const ledger = new Ledger();
      ledger.excuse(resizeExcuse({ from: 9, to: 10 }, LOADS));
      ledger.forbid({ text: 'drained', covers: ({ server, began }) => server === 'web-1' && began > 10 });
      ledger.record({ ...VISIT, resent: true });
      return (await ledger.judge(async () => [packets])).faults.map(({ failure }) => failure);
    };
    assert.deepEqual(await faultsOf(packet(11, 'lb-1', 'web-1')), ['drained']);
    assert.deepEqual(await faultsOf(packet(9.5, 'lb-1'), packet(11, 'lb-1', 'web-1')), []);
  });

  describe('finds the load too low', () => {
    const found = (served: number, begun: number[]) =>
      shortfalls(CROWD, { ...new Ledger().tallyOf('crowd'), served, begun }, 0, 30).join();
    const steady = Array(30).fill(100);

    it('not at the full rate', () => assert.equal(found(3000, steady), ''));
    it('when too few were served', () => assert.match(found(1499, steady), /must serve 1500/));
    it('when the clients backed off for five seconds', () =>
      assert.match(found(2600, [...steady].fill(20, 10, 15)), /fell to 20 /));
  });
});
