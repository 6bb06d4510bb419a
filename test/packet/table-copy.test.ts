// Connections that do something while a reload copies the tables.
import assert from 'node:assert/strict';
import { Connection } from '../support/actors/connection.js';
import { BOTH_KINDS, deployments, onlyAt, over, times } from './deployments.js';

const POINTS = ['before', 'after the first copy', 'just before the swap', 'just after the swap', 'after'];

/** Around the swap, some may go astray. Not the end of a handshake, which takes a client many round trips to repeat. */
const STEPS = [
  { mayStray: true, take: (each) => each.sendLong('Initial').answerInitial() },
  { mayStray: false, take: (each) => each.sendLong('Initial', 'Handshake') },
  { mayStray: true, take: (each) => each.sendShort() },
  { mayStray: true, take: (each) => each.changeCid().sendShort() },
];

/** Every way to spread so many steps, in order, over the points. */
function schedules(steps: number, from = 0): number[][] {
  if (steps === 0) return [[]];
  return times(POINTS.length - from, (n) =>
    schedules(steps - 1, from + n).map((rest) => [from + n, ...rest]),
  ).flat();
}

/** Takes the steps that are due. Without an answer to its first Initial, it tries again at the next point. */
function client(connection: Connection, schedule: number[]) {
  let next = 0;
  return (point: string) => {
    for (; next < STEPS.length && schedule[next] <= POINTS.indexOf(point); next++) {
      const { mayStray, take } = STEPS[next];
      if (!mayStray || !point.endsWith('the swap')) take(connection);
      else if (!connection.risk(take) && next === 0) return;
    }
  };
}

describe('a reload that copies the tables', function () {
  const deploy = deployments();

  it('is not needed for a service whose servers have no SIDs', () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: ['routable'] });
    const tables = () => ['flows', 'learned_cids'].map((name) => site.kernel.balancer.map(name).id);
    const before = tables();
    site.service = { cid_configs: undefined, servers: site.servers.map(({ address }) => ({ address })) };
    site.reload();
    assert.deepEqual(tables(), before);
  });

  const PASTS = {
    'a new socket': [],
    'a socket that has talked to another server': [1],
    'a socket that has talked to this server, and then to another': [0, 1],
    'a socket that has talked to two others': [1, 2],
  };

  for (const way of BOTH_KINDS) {
    for (const [socketIs, past] of Object.entries(PASTS)) {
      it(`keeps a connection that opens meanwhile on ${socketIs}, ${over(way)}`, () => {
        const site = deploy({ ...way, stacks: ['ngtcp2', 'ngtcp2', 'nginx'] });
        const plans = schedules(STEPS.length).map((schedule) => ({ schedule, socket: site.newSocket() }));
        const dial = (n, socket?) =>
          onlyAt(site, site.servers[n], () => new Connection(site, { socket }).open());
        // With longer CIDs in use too, only its own handshake shows that of a connection.
        for (const n of [0, 2]) dial(n);
        for (const { socket } of plans) for (const n of past) dial(n, socket);
        site.wait(10);
        for (const other of site.servers.slice(1)) site.mark(other, { drained: true });

        const connections = plans.map(({ socket }) => new Connection(site, { socket }));
        const clients = plans.map(({ schedule }, n) => client(connections[n], schedule));
        const reach = (point) => clients.forEach((act) => act(point));
        reach('before');
        site.growTables(reach);
        reach('after');

        site.mark(site.servers[1], { drained: false });
        site.mark(site.servers[0], { drained: true });
        for (const each of connections) each.exchange().changeCid().exchange().moveTo().exchange();
      });
    }

    it(`keeps a flow that speaks meanwhile, after nearly all its idle_timeout, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'nginx'], service: { idle_timeout: 100 } });
      const connections = onlyAt(site, site.servers[0], () => times(20, () => new Connection(site).open()));
      site.mark(site.servers[0], { drained: true });
      site.wait(95);
      site.growTables((point) => {
        if (point === 'after the first copy') for (const each of connections) each.exchange();
      });
      site.wait(40);
      for (const [n, each] of connections.entries())
        (n % 2 ? each.replyShort().changeCid() : each.moveTo()).exchange();
    });
  }
});
