// Who gets a port or an entry when they run short. A Connection throws if it is refused, or loses its own.
import assert from 'node:assert/strict';
import { answer } from '../../testbed/frames.js';
import { Connection } from '../support/actors/connection.js';
import { flood, FLOODS } from '../support/actors/flood.js';
import { longPacket, shortPacket } from '../support/actors/packets.js';
import { deployments, onlyAt, times } from './deployments.js';
import { FAMILIES } from './setup.js';

const PORTS = 512;
const ONE_SERVER = { forward: 'nat', family: 4, stacks: ['nginx'], ports: PORTS };

/** Whether the server can still reach the client. */
function isReachable(site, connection) {
  const received = site.toClient(answer(connection.seen, shortPacket(site.random, connection.scid)));
  return (
    received?.destination === connection.socket.address && received.destinationPort === connection.socket.port
  );
}

/** For one that the balancer may refuse. */
function tryToOpen(site) {
  try {
    return new Connection(site).open();
  } catch {
    return undefined;
  }
}

describe('the ports of nat', function () {
  this.timeout(600_000);
  const deploy = deployments();

  for (const family of FAMILIES) {
    it(`serve short IPv${family} connections for as long as they come, while long ones keep theirs`, () => {
      const site = deploy({ ...ONE_SERVER, family });
      const downloads = times(10, () => new Connection(site).open());
      // The share of the ports that 5,000 connections a second are of the default's 36,280.
      for (let second = 0; second < 20; second++) {
        times(70, () => new Connection(site).open());
        for (const each of downloads) each.exchange();
        site.wait(1);
      }
    });
  }

  it('serve short connections to 16 servers, wherever their ports lie in the table (long)', () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: Array(16).fill('quic-go') });
    for (let second = 0; second < 10; second++) {
      times(5000, () => void new Connection(site).sendLong('Initial').answerInitial().sendLong('Handshake'));
      site.wait(1);
    }
  });

  it("stay with one server's idle clients while 15 other servers run out", () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: Array(16).fill('routable'), ports: 64 });
    const [quiet, ...busy] = site.servers;
    const dial = (server) => new Connection(site, { firstDcid: server.issueCid(site.random) });
    const idle = times(40, () => dial(quiet).open());
    for (let round = 0; round < 8; round++) {
      site.wait(3);
      for (const server of busy) times(16, () => dial(server).open());
    }
    for (const each of idle) each.replyShort().exchange();
  });

  for (const kind of Object.keys(FLOODS)) {
    it(`stay with idle clients and go to new ones, when forged sources send ${kind}`, () => {
      const site = deploy(ONE_SERVER);
      const idle = times(100, (n) => new Connection(site, { scidLength: n % 2 ? 8 : 0 }).open());
      site.wait(60);
      flood(site, kind, 2 * PORTS);
      for (let round = 0; round < 20; round++) {
        site.wait(1);
        const newcomers = times(3, () => new Connection(site).sendLong('Initial'));
        flood(site, kind, 5);
        idle.push(
          ...newcomers.map((each) => each.answerInitial().sendLong('Initial', 'Handshake').exchange()),
        );
      }
      for (const each of idle) each.replyShort().exchange();
    });
  }

  it("stay with idle clients when a server repeats the forgers' DCID as its own CID", () => {
    const site = deploy({ ...ONE_SERVER, ports: 128 });
    const idle = times(50, () => new Connection(site).open());
    for (let round = 0; round < 5; round++) {
      site.wait(3);
      times(200, () => {
        const forger = new Connection(site).sendLong('Initial');
        const echo = { type: 'Initial', version: 1, dcid: forger.scid, scid: forger.dcid } as const;
        site.toClient(answer(forger.seen, longPacket(site.random, echo)));
        forger.sendLong('Handshake');
      });
    }
    for (const each of idle) each.replyShort();
  });

  it('stay with a client without CIDs that has rebound, through a flood', () => {
    const site = deploy({ ...ONE_SERVER, stacks: ['routable'], ports: 128 });
    const client = new Connection(site, { scidLength: 0 }).open().moveTo();
    times(10, () => client.exchange());
    flood(site, 'single Initials', 2000);
    client.exchange();
  });

  it('are taken from the longest idle first', () => {
    const site = deploy(ONE_SERVER);
    const [oldest, newer] = times(2, () => {
      const connections = times(PORTS * 0.375, () => new Connection(site).open());
      site.wait(60);
      return connections;
    });
    times(PORTS * 0.375, () => new Connection(site).open());
    const lost = (connections) => connections.filter((each) => !isReachable(site, each)).length;
    assert.equal(lost(newer), 0, `and ${lost(oldest)} of the oldest`);
    assert.ok(lost(oldest) > 0);
  });

  it('are never taken from a proven flow that was used in the last two seconds', () => {
    const site = deploy(ONE_SERVER);
    const admitted = times(2 * PORTS, () => tryToOpen(site)).filter(Boolean);
    const holders = admitted.filter((each) => isReachable(site, each));
    assert.ok(holders.length > PORTS / 2, `${holders.length} hold a port`);
    for (const use of ['sendShort', 'replyShort', 'sendShort']) {
      site.wait(1.9);
      times(PORTS, () => tryToOpen(site));
      for (const each of holders) each[use]();
    }
    site.wait(4);
    times(20, () => new Connection(site).open());
  });

  for (const silence of [3, 8]) {
    it(`stay with a handshake that pauses for ${silence} seconds, when ended connections hold the rest`, () => {
      const site = deploy({ ...ONE_SERVER, ports: 2000 });
      for (let second = 0; second < 10; second++) {
        times(400, () => new Connection(site).open());
        site.wait(1);
      }
      const paused = times(20, () => new Connection(site).sendLong('Initial').answerInitial());
      site.wait(silence);
      times(100, () => new Connection(site).open());
      for (const each of paused) each.sendLong('Handshake').exchange();
    });
  }

  for (const ports of [64, 100]) {
    it(`go from idle clients to twelve that arrive together, in a pool of ${ports}`, () => {
      const site = deploy({ ...ONE_SERVER, ports });
      let holders = times(ports, () => tryToOpen(site)).filter(Boolean);
      for (let round = 0; round < 10; round++) {
        holders = holders.filter((each) => isReachable(site, each));
        site.wait(3);
        const newcomers = times(12, () => new Connection(site).sendLong('Initial'));
        for (const each of newcomers) holders.push(each.answerInitial().sendLong('Handshake').exchange());
      }
    });
  }

  it('leave out 20800, from which picoquic takes nothing', () => {
    const site = deploy(ONE_SERVER);
    site.host.natPorts = { first: 20_798, count: 5, gapFirst: 0, gapLength: 0 };
    site.reload();
    const ports = times(100, () => {
      const header = {
        type: 'Initial',
        version: 1,
        dcid: site.random.octets(8),
        scid: site.random.octets(8),
      } as const;
      return site.toServer(new Connection(site).datagram(longPacket(site.random, header)))?.seen.sourcePort;
    });
    assert.deepEqual([...new Set(ports.filter(Boolean))].sort(), [20_798, 20_799, 20_801, 20_802]);
  });
});

describe('table_size', function () {
  this.timeout(600_000);
  const deploy = deployments();

  it('is not lowered below the flows in use, and the refusal changes nothing (long)', () => {
    const site = deploy({
      forward: 'l2',
      family: 4,
      stacks: ['nginx', 'nginx'],
      conf: { table_size: 262_144 },
    });
    const connections = onlyAt(site, site.servers[0], () =>
      times(70_000, () =>
        new Connection(site).sendLong('Initial').answerInitial().sendLong('Handshake').sendShort(),
      ),
    );
    site.conf = { table_size: 65_536 };
    assert.throws(() => site.reload(), /table_size 65536 cannot hold/);
    for (const each of connections.slice(0, 500)) each.sendShort();
  });
});
