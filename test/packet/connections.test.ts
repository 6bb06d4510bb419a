// What connections may rely on, whatever their neighbours and the operator do. A Connection throws when one of
// its packets or replies goes astray, when its server sees it move, or when it starts on a server that takes none.
import assert from 'node:assert/strict';
import { answer, frame, icmpPacket, udpPacket } from '../../testbed/frames.js';
import { Connection } from '../support/actors/connection.js';
import { FIRST_NAT_PORT } from '../support/actors/deployment.js';
import { flood } from '../support/actors/flood.js';
import { longPacket, shortPacket } from '../support/actors/packets.js';
import { Server, unroutable } from '../support/actors/servers.js';
import { BOTH_KINDS, deployments, dialAt, onlyAt, over, times, WAYS } from './deployments.js';
import { FAMILIES } from './setup.js';

const ROUTER = { 4: '198.51.100.254', 6: '2001:db8:c::fffe' };
const TOO_BIG = { 4: [3, 4], 6: [2, 0] };
const PORT_UNREACHABLE = { 4: [3, 3], 6: [1, 4] };

/** The server, if any, that hears of a router's error about a reply to this connection. */
function report(site, connection, kinds, mtu = 0) {
  const { family } = site.plan;
  const reply = answer(
    connection.datagram(Buffer.alloc(0)),
    Buffer.concat([Buffer.of(0x40), connection.scid], 1400),
  );
  const [type, code] = kinds[family];
  const ends = { source: ROUTER[family], destination: reply.source };
  const error = icmpPacket(ends, type, code, mtu, udpPacket(reply).subarray(0, 500));
  return site.forward(frame(error))?.server;
}

describe("one client's path", function () {
  const deploy = deployments();

  for (const serverFamily of FAMILIES) {
    it(`never narrows that of the others, behind nat to IPv${serverFamily}`, () => {
      for (const family of FAMILIES) {
        const site = deploy({ forward: 'nat', family, serverFamily, stacks: ['nginx'] });
        const connection = new Connection(site).open();
        assert.equal(report(site, connection, TOO_BIG, 1280), undefined);
        assert.equal(report(site, connection, PORT_UNREACHABLE), site.servers[0]);
      }
    });
  }
});

describe('a socket with several connections', function () {
  const deploy = deployments();

  for (const way of WAYS) {
    it(`starts new ones on a live server and keeps the old, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['routable', 'quic-go', 'ngtcp2', 'nginx', 'nginx'] });
      const sockets = times(10, () => site.newSocket());
      const connections = [];
      const dial = () =>
        connections.push(...sockets.map((socket) => new Connection(site, { socket }).open()));
      const retirements = [
        (server) => site.mark(server, { drained: true }),
        (server) => site.mark(server, { failed: true }),
        (server) => site.reload(`down: ${(server.down = true)}`),
      ];
      dial();
      for (const retire of retirements) {
        retire(connections.at(-1).server);
        dial();
        for (const each of connections) each.exchange();
      }
    });

    it(`finishes a handshake whose last datagram is overtaken by short headers, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'nginx', 'quic-go', 'ngtcp2'] });
      for (const turns of ['01', '010', '012', '20', '023', '232']) {
        const socket = site.newSocket();
        const servers = [...turns].map((turn) => site.servers[Number(turn)]);
        const last = servers.pop();
        const earlier = servers.map((each) =>
          onlyAt(site, each, () => new Connection(site, { socket }).open()),
        );
        const overtaken = dialAt(site, last, { socket }).answerInitial();
        times(2, () => overtaken.risk((each) => each.sendShort()));
        for (const each of earlier) each.exchange();
        overtaken.sendLong('Handshake').exchange().changeCid().exchange();
        for (const each of earlier) each.exchange();
      }
    });

    it(`has an ICMP error reach its sender or nobody, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['routable', 'routable'] });
      const socket = site.newSocket();
      const connections = site.servers.map((server) =>
        new Connection(site, { socket, firstDcid: server.issueCid(site.random) }).open(),
      );
      assert.notEqual(connections[0].server, connections[1].server);
      for (const each of connections) {
        for (const heard of [report(site, each, PORT_UNREACHABLE), report(site, each, TOO_BIG, 1300)])
          assert.equal(heard ?? each.server, each.server);
      }
    });
  }

  for (const way of BOTH_KINDS) {
    it(`leaves a drained server when a client without CIDs dials again, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'nginx'] });
      const dialling = { socket: site.newSocket(), scidLength: 0 };
      site.mark(new Connection(site, dialling).open().server, { drained: true });
      new Connection(site, dialling).open();
    });

    it(`keeps its connections on one server without learn_cids, as nothing tells them apart, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'nginx'], service: { learn_cids: false } });
      const socket = site.newSocket();
      const first = dialAt(site, site.servers[0], { socket }).open();
      site.servers[1].weight = 100;
      site.reload();
      const second = new Connection(site, { socket }).open();
      for (const each of [first, second]) each.exchange();
    });

    it(`leaves a failed server even without learn_cids, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'nginx'], service: { learn_cids: false } });
      const socket = site.newSocket();
      site.mark(new Connection(site, { socket }).open().server, { failed: true });
      new Connection(site, { socket }).open();
    });
  }

  for (const family of FAMILIES) {
    it(`hears from each address and port that it dialled, over dnat and IPv${family}`, () => {
      const site = deploy({ forward: 'dnat', family, stacks: ['nginx'], serverPort: 443 });
      site.listeners.push({ ...site.listeners[0], port: 8443 });
      site.reload();
      const socket = site.newSocket();
      const connections = site.listeners.map((to) => new Connection(site, { socket, to }).open());
      for (const each of connections) each.replyShort().exchange();
    });
  }
});

describe('a new connection', function () {
  const deploy = deployments();

  for (const way of BOTH_KINDS) {
    it(`never reaches a server that is down, whichever SID its DCID happens to hold, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['routable', 'routable'] });
      const [up, down] = site.servers;
      const sids = times(16, (n) => `1${n.toString(16)}`);
      site.service = {
        cid_configs: [{ conf_id: 0, sid_len: 1, nonce_len: 6 }],
        servers: [
          { address: up.address, sid: '01' },
          { address: down.address, sid: sids, down: true },
        ],
      };
      site.reload();
      for (let count = 0; count < 3000; count++)
        assert.equal(
          new Connection(site, { firstDcid: site.random.octets(8) }).sendLong('Initial').server,
          up,
        );
    });

    it(`avoids a drained or failed server that its DCID names, 0-RTT included, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['routable', 'routable', 'routable'] });
      site.mark(site.servers[0], { drained: true });
      site.mark(site.servers[1], { failed: true });
      for (const server of site.servers) {
        for (const version of [1, 0x6b3343cf]) {
          const dial = () => new Connection(site, { firstDcid: server.issueCid(site.random), version });
          dial().sendLong('Initial').sendLong('0-RTT').open();
          dial().sendLong('0-RTT').open();
        }
      }
    });

    it(`finishes its handshake on a server that is drained meanwhile, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['routable', 'nginx', 'quic-go'] });
      for (const server of site.servers) {
        const [answered, retried, unanswered] = times(3, () => dialAt(site, server));
        answered.answerInitial();
        retried.answerWithRetry();
        site.mark(server, { drained: true });
        site.wait(1);
        answered.sendLong('Initial', 'Handshake').exchange();
        retried.open();
        unanswered.open();
        site.mark(server, { drained: false });
      }
    });
  }
});

describe("a CID's length", function () {
  const deploy = deployments();

  for (const way of WAYS) {
    it(`is not guessed by a balancer that takes over from another, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'nginx'] });
      const connections = times(10, () => new Connection(site).open());
      const migrant = new Connection(site).open();
      site.takeOver();
      for (const each of connections) each.seen = undefined;
      for (let round = 0; round < 3; round++) {
        for (const each of connections) each.exchange();
        // Its new CID cannot be placed, so it is not judged.
        const moved = migrant
          .moveTo()
          .changeCid()
          .datagram(Buffer.concat([Buffer.of(0x40), migrant.dcid], 60));
        times(3, () => site.toServer(moved));
        site.wait(1);
      }
      for (const each of connections) each.changeCid().exchange();
    });
  }

  for (const way of BOTH_KINDS) {
    it(`is that of each server, so that its clients can change CID and then rebind, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['quic-go', 'haproxy', 'ngtcp2', 'nginx', 'nginx'] });
      const connections = times(50, (n) =>
        new Connection(site, { firstDcid: unroutable(site.random, 8 + (n % 13)) }).open(),
      );
      for (let round = 0; round < 3; round++)
        for (const each of connections) each.moveTo().exchange().changeCid().exchange();
    });

    it(`is not taken from an Initial that arrives late, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['ngtcp2', 'ngtcp2', 'ngtcp2'] });
      const dial = () => new Connection(site, { firstDcid: unroutable(site.random, 20) });
      times(20, () => dial().open().sendLate('Initial').changeCid().exchange().moveTo().exchange());
    });

    it(`may differ between the connections of a socket that rebinds, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'ngtcp2'] });
      const [socket, next] = times(2, () => site.newSocket());
      const both = site.servers.map((server) => dialAt(site, server, { socket }).open().sendLate('Initial'));
      for (const each of both) each.exchange();
      for (const each of both) each.moveTo(next).exchange();
    });

    it(`is not that of the server which a stray packet reaches, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['haproxy', 'nginx', 'routable'] });
      const [haproxy, nginx, third] = site.servers;
      onlyAt(site, haproxy, () => {
        times(5, () => new Connection(site).open());
        const stray = new Connection(site).datagram(shortPacket(site.random, nginx.issueCid(site.random)));
        times(3, () => site.toServer(stray));
      });
      const socket = site.newSocket();
      const [, latest] = [third, nginx].map((server) => dialAt(site, server, { socket }).open());
      latest.changeCid().exchange();
    });

    it(`cannot be taught by a stranger who shakes hands with nginx's prefix, ${over(way)}`, () => {
      const site = deploy({ ...way, stacks: ['nginx', 'nginx'] });
      const connections = times(10, () => new Connection(site).open());
      site.takeOver();
      for (const each of connections) each.seen = undefined;
      const stranger = new Connection(site).sendLong('Initial').answerInitial();
      const prefix = {
        type: 'Handshake',
        version: 1,
        dcid: stranger.dcid.subarray(0, 8),
        scid: stranger.scid,
      } as const;
      times(3, () => site.toServer(stranger.datagram(longPacket(site.random, prefix))));
      for (const each of connections) each.exchange().changeCid().exchange();
    });
  }
});

describe("a change that leaves a server's address and port alone", function () {
  const deploy = deployments();

  const CHANGES = {
    'a listener on another port': (site) => site.listeners.push({ ...site.listeners[0], port: 8443 }),
    'a listener on a lower port, listed first': (site) =>
      site.listeners.unshift({ ...site.listeners[0], port: 80 }),
    'a listener removed': (site) =>
      site.listeners.splice(
        site.listeners.findIndex(({ address }) => address.endsWith('11')),
        1,
      ),
    'a larger table_size': (site) => (site.conf.table_size = 131_072),
    'a smaller table_size': (site) => (site.conf.table_size = 65_536),
    'other weights, order, name and idle_timeout, and one more server': (site) => {
      site.servers.reverse()[0].weight = 9;
      site.servers.push(new Server(9, 'nginx', site.plan.family));
      site.service = { name: 'renamed', idle_timeout: 100 };
    },
  };
  const CHANGES_OF_NAT = {
    'wider nat_ports': (site) =>
      (site.host.natPorts = { first: 1024, count: 30_000, gapFirst: 0, gapLength: 0 }),
    'another ephemeral range': (site) =>
      (site.host.natPorts = { first: 1024, count: 30_000, gapFirst: 5000, gapLength: 9000 }),
    nat_source: (site) => (site.conf.nat_source = '2001:db8:5::/126'),
  };

  for (const way of [...BOTH_KINDS, { forward: 'dnat', family: 4 }]) {
    it(`moves no flow, changes no port and lifts no drain, ${over(way)}`, () => {
      const site = deploy({
        ...way,
        stacks: ['routable', 'quic-go', 'nginx', 'nginx'],
        ports: 5000,
        serverPort: way.forward === 'nat' ? 443 : undefined,
      });
      const [to] = site.listeners;
      const connections = times(60, () => new Connection(site, { to }).open());
      site.mark(site.servers[2], { drained: true });
      for (const [what, change] of Object.entries({
        ...CHANGES,
        ...(way.forward === 'nat' && CHANGES_OF_NAT),
      })) {
        change(site);
        site.reload(what);
        assert.equal(site.kernel.balancer.manifest.tableSize, site.conf.table_size ?? 65_536);
        // The server speaks first, and the new CID leaves the balancer only the flow to go by.
        for (const each of connections) each.replyShort().changeCid().exchange();
        connections.push(...times(20, () => new Connection(site, { to }).open()));
      }
      for (const each of connections) each.moveTo().exchange();
    });
  }

  it('keeps the ports of flows that narrower nat_ports leave out, and gives them to no new flow', () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: ['nginx'], ports: 5000 });
    const connections = times(60, () => new Connection(site).open());
    site.host.natPorts = { ...site.host.natPorts, count: 1000 };
    site.reload();
    for (const each of connections) each.replyShort().exchange();
    for (const each of times(60, () => new Connection(site).open()))
      assert.ok(each.seen.sourcePort < FIRST_NAT_PORT + 1000);
  });

  it('keeps the flows when the servers are given the port that they had by default', () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: ['nginx', 'nginx'] });
    const connections = onlyAt(site, site.servers[0], () => times(20, () => new Connection(site).open()));
    site.mark(site.servers[0], { drained: true });
    site.serverPort = 443;
    site.reload();
    for (const each of connections) each.replyShort().changeCid().exchange();
    times(20, () => new Connection(site).open());
  });
});

describe('a connection beside strangers and neighbours', function () {
  const deploy = deployments();

  it('can rebind after feigned handshakes have shown another CID length', () => {
    const site = deploy({ forward: 'l2', family: 4, stacks: ['quic-go', 'quic-go', 'quic-go'] });
    const connections = times(20, () => new Connection(site).open());
    flood(site, 'handshakes played blind', 600);
    for (const each of connections) each.moveTo().exchange();
  });

  it('keeps its CID when a stranger shows it on a socket that talks to several servers', () => {
    const site = deploy({ forward: 'l2', family: 4, stacks: ['nginx', 'nginx'] });
    const [home, other] = site.servers;
    const victim = onlyAt(site, home, () => new Connection(site).open());
    const { socket } = onlyAt(site, home, () => new Connection(site).open());
    const stranger = dialAt(site, other, { socket });
    stranger.dcid = victim.dcid;
    stranger.risk((each) => each.sendShort());
    stranger.sendLong('Initial').sendLong('Handshake');
    victim.exchange().moveTo().exchange();
  });

  it('can change its CID and rebind while a later handshake on its socket stalls', () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: ['nginx', 'nginx'] });
    const [home] = site.servers;
    const first = dialAt(site, home).answerInitial();
    dialAt(site, home, { socket: first.socket }).answerInitial({ lost: true });
    first.sendLong('Initial', 'Handshake').exchange().changeCid().exchange();
    site.mark(home, { drained: true });
    first.moveTo().exchange();
  });

  it("keeps its socket's new CIDs when an older connection speaks after a silence", () => {
    const site = deploy({ forward: 'l2', family: 4, stacks: ['nginx', 'ngtcp2'] });
    const socket = site.newSocket();
    const [, older, latest] = [0, 1, 0].map((n) =>
      onlyAt(site, site.servers[n], () => new Connection(site, { socket }).open()),
    );
    site.wait(5);
    older.exchange();
    latest.changeCid().exchange();
  });

  it("keeps its server when its next CID, of four octets, happens to be another server's too", () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: ['quic-go', 'quic-go'] });
    const [one, other] = site.servers.map((server) => dialAt(site, server).open());
    one.dcid = other.dcid;
    for (const each of [one, other]) each.exchange();
  });

  it("keeps its port in a flood after a takeover, before any handshake has shown its CID's length", () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: ['ngtcp2'], ports: 128 });
    const client = new Connection(site).open();
    site.takeOver();
    client.seen = undefined;
    client.exchange();
    flood(site, 'single Initials', 2000);
    client.exchange();
  });

  it('keeps its port in a flood after a takeover, though its client has an empty SCID', () => {
    const site = deploy({ forward: 'nat', family: 4, stacks: ['ngtcp2'], ports: 128 });
    const client = new Connection(site, { scidLength: 0 }).open();
    site.takeOver();
    client.seen = undefined;
    new Connection(site).open();
    client.exchange();
    flood(site, 'single Initials', 2000);
    client.exchange();
  });
});
