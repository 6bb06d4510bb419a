// The tunnel of `join`, between the balancer's program and a server's.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { layouts } from '../../src/balancer/layouts.js';
import { encodeCid } from '../../src/quic/cid/index.js';
import {
  answer,
  longHeader,
  parseUdp,
  ROUTER_MAC,
  shortHeader,
  udpPacket,
  unframe,
  frame,
  type Datagram,
} from '../../testbed/frames.js';
import { headerOf, KEY, KIND, SERVER_PORT, tagOf, unwrap, wrap } from '../../testbed/join-frames.js';
import { KernelServer } from '../../testbed/kernel-server.js';
import { OWN_ADDRESS } from '../../testbed/kernel-balancer.js';
import { until } from '../../testbed/process.js';
import { ACK, mssOption, parseTcp, SYN, tcpPacket } from '../../testbed/tcp-frames.js';
import { allowLongRun, PROPERTY } from '../support/properties.js';
import { Random } from '../support/random.js';
import { firstServerOf, joinService } from './joined.js';
import {
  balancers,
  cidFor,
  CLIENT,
  FAMILIES,
  fromClient,
  serverAddress,
  service,
  unroutableCid,
  VIP,
} from './setup.js';

const initial = (dcid: Buffer, scid = Buffer.alloc(0), length = 1200) =>
  longHeader({
    first: 0xc0,
    dcid,
    scid,
    rest: Buffer.concat([Buffer.of(0, 0x40 | (length >> 8), length), Buffer.alloc(length)]),
  });

/** What a server makes of the balancer's frame. */
function sentBack(sent: Buffer, kind: number): Buffer {
  const { source, destination, header, inner } = unwrap(sent);
  return wrap({
    source: destination,
    destination: source,
    header: Buffer.from(header).fill(kind, 0, 1),
    inner,
  });
}

describe('join', function () {
  this.timeout(600_000);
  const load = balancers();
  const servers: KernelServer[] = [];
  after(() => servers.splice(0).forEach((each) => each.close()));

  function pair(tunnelFamily: 4 | 6 = 4) {
    const settings = joinService(tunnelFamily, 1);
    const server = firstServerOf(settings);
    servers.push(server);
    return { lb: load(settings), server };
  }

  /** As the first server's program sees it. */
  const local = (datagram: Datagram, family: 4 | 6 = 4) => ({
    ...datagram,
    destination: serverAddress(family, 1),
    destinationPort: SERVER_PORT,
  });

  const toServer = (kind: number, datagram: Datagram) =>
    wrap({
      source: OWN_ADDRESS[4],
      destination: serverAddress(4, 1),
      header: headerOf(kind),
      inner: udpPacket(datagram),
    });

  function establish(server: KernelServer, cid: Buffer): Datagram {
    const datagram = fromClient(shortHeader(cid));
    server.receive(toServer(KIND.open, { ...datagram, payload: initial(unroutableCid(0)) }));
    server.send(udpPacket(answer(local(datagram), initial(Buffer.alloc(0), cid))));
    assert.equal(server.receive(toServer(KIND.deliver, datagram)).outcome, 'taken_from_clients');
    return datagram;
  }

  for (const tunnelFamily of FAMILIES) {
    describe(`over IPv${tunnelFamily}`, () => {
      let lb, server;
      before(() => ({ lb, server } = pair(tunnelFamily)));

      for (const family of FAMILIES) {
        it(`carries IPv${family} QUIC both ways, with the documented tag`, () => {
          const sent = fromClient(initial(unroutableCid(1)), {}, family);
          const { frame: wrapped } = lb.send(sent);
          const tunnel = unwrap(wrapped);
          assert.deepEqual(
            [tunnel.kind, tunnel.tag, tunnel.inner],
            [KIND.open, tagOf(tunnel), udpPacket(sent)],
          );
          assert.deepEqual(unframe(server.receive(wrapped).frame).packet, udpPacket(local(sent, family)));

          const reply = initial(Buffer.alloc(0), unroutableCid(2));
          const back = server.send(udpPacket(answer(local(sent, family), reply))).frame;
          assert.deepEqual(unwrap(back).tag, tagOf(unwrap(back)));
          const { to, packet } = unframe(lb.run(frame(back.subarray(14))).frame);
          assert.deepEqual([to, packet], [ROUTER_MAC, udpPacket(answer(sent, reply))]);
        });

        it(`clamps an IPv${family} SYN and its answer to the tunnel`, () => {
          const ends = {
            source: CLIENT[family],
            destination: VIP[family],
            sourcePort: 4000,
            destinationPort: 443,
          };
          const options = mssOption(8960);
          const most = mssOption(1500 - (tunnelFamily === 4 ? 52 : 72) - (family === 4 ? 40 : 60));
          const seen = parseTcp(
            server
              .receive(lb.run(frame(tcpPacket({ ...ends, flags: SYN, sequence: 1, options }))).frame)
              .frame.subarray(14),
          );
          assert.deepEqual(
            [seen.source, seen.destinationPort, seen.options],
            [CLIENT[family], SERVER_PORT, most],
          );
          const reply = {
            ...answer(seen, undefined),
            flags: SYN | ACK,
            sequence: 7,
            acknowledged: 2,
            options,
          };
          const heard = parseTcp(
            lb.run(frame(server.send(tcpPacket(reply)).frame.subarray(14))).frame.subarray(14),
          );
          assert.deepEqual([heard.source, heard.sourcePort, heard.options], [VIP[family], 443, most]);
        });
      }

      /** A client's Initial as the server gets it, and the reply and a claim as the balancer gets them. */
      function samples(family: 4 | 6) {
        const sent = fromClient(initial(unroutableCid(1)), {}, family);
        const forward = lb.send(sent).frame;
        server.receive(forward);
        const reply = frame(
          server
            .send(udpPacket(answer(local(sent, family), shortHeader(unroutableCid(1)))))
            .frame.subarray(14),
        );
        const claim = sentBack(forward, KIND.claim);
        return [
          { sample: forward, passes: (octets) => server.delivers(octets) },
          ...[reply, claim].map((sample) => ({
            sample,
            passes: (octets) => lb.run(octets).outcome.startsWith('forward_'),
          })),
        ];
      }

      /** Where the octets lie that the tag covers, and the tag itself. */
      function signedPlaces(family: 4 | 6): number[] {
        const range = (start, length) => Array.from({ length }, (_, index) => start + index);
        const header = 14 + (tunnelFamily === 4 ? 28 : 48);
        const sender = tunnelFamily === 4 ? range(14 + 12, 4) : range(14 + 8, 16);
        return [
          ...sender,
          ...range(header, 24),
          ...(family === 4 ? range(header + 24 + 12, 12) : range(header + 24 + 8, 36)),
        ];
      }

      it('lets nobody get a packet with a wrong key, or with any signed bit changed', () => {
        for (const family of FAMILIES) {
          for (const { sample, passes } of samples(family)) {
            assert.ok(passes(sample));
            assert.ok(!passes(wrap(unwrap(sample), 'ee'.repeat(16))));
            for (const place of signedPlaces(family)) {
              for (let bit = 0; bit < 8; bit++) {
                const changed = Buffer.from(sample);
                changed[place] ^= 1 << bit;
                assert.ok(!passes(changed), `bit ${bit} of octet ${place}`);
              }
            }
          }
        }
      });

      it(`lets nobody get a mangled packet whose signed parts differ, seed ${PROPERTY.seed}`, function () {
        allowLongRun(this);
        const random = new Random(`${PROPERTY.seed} ${tunnelFamily}`);
        for (const family of FAMILIES) {
          const places = signedPlaces(family);
          for (const { sample, passes } of samples(family)) {
            for (let run = 0; run < 5 * PROPERTY.numRuns; run++) {
              // The kernel runs a tc program on no frame that ends within its IP header.
              const length = random.chance(0.3)
                ? random.int(54, Math.min(200, sample.length))
                : sample.length;
              const mangled = Buffer.from(sample.subarray(0, length));
              for (let count = random.int(1, 6); count > 0; count--)
                mangled[random.int(14, Math.min(length, 170) - 1)] = random.pick([
                  0,
                  1,
                  6,
                  17,
                  58,
                  0x45,
                  0x60,
                  0xff,
                  random.int(0, 255),
                ]);
              if (passes(mangled))
                assert.ok(
                  places.every((place) => mangled[place] === sample[place]),
                  mangled.toString('hex'),
                );
            }
          }
        }
      });
    });
  }

  it("clamps a server's SYN-ACK to the balancer's own way to it", () => {
    const lb = load(joinService(4, 1), { path: () => ({ mtu: 1280 }) });
    const ends = { source: CLIENT[6], destination: VIP[6], sourcePort: 4000, destinationPort: 443 };
    const { source, destination, header } = unwrap(
      lb.run(frame(tcpPacket({ ...ends, flags: SYN, sequence: 1 }))).frame,
    );
    const inner = tcpPacket({
      ...answer(ends, undefined),
      flags: SYN | ACK,
      sequence: 7,
      options: mssOption(1388),
    });
    const reply = wrap({
      source: destination,
      destination: source,
      header: Buffer.from(header).fill(KIND.reply, 0, 1),
      inner,
    });
    assert.deepEqual(parseTcp(lb.run(reply).frame.subarray(14)).options, mssOption(1280 - 52 - 60));
  });

  it("keeps a stranger's packet from the stack, and lets the key reach no other port", () => {
    const { server } = pair();
    const stray = fromClient(shortHeader(unroutableCid(9)));
    const { outcome, frame: back } = server.receive(toServer(KIND.deliver, stray));
    assert.deepEqual(
      [outcome, unwrap(back).kind, unwrap(back).inner],
      ['answered_not_mine', KIND.return, udpPacket(stray)],
    );

    const forSsh = unwrap(toServer(KIND.take, stray));
    forSsh.header.writeUInt16BE(22, 6);
    assert.equal(server.receive(wrap(forSsh)).outcome, 'dropped_unknown_service');
  });

  it('hides the resets that an offer draws, and claims the connection once the program has answered as its owner', () => {
    const { server } = pair();
    establish(server, unroutableCid(1));
    const moved = fromClient(shortHeader(unroutableCid(2)));
    const says = (ending: number) =>
      server.send(
        udpPacket(
          answer(
            local(moved),
            Buffer.concat([Buffer.of(0x40, Math.random() * 256), Buffer.alloc(30, ending)]),
          ),
        ),
      ).outcome;
    assert.equal(server.receive(toServer(KIND.offer, moved)).outcome, 'taken_as_offer');
    assert.deepEqual([says(1), says(1)], ['dropped_not_owner', 'dropped_not_owner']);
    // A reset for another CID would end differently.
    const other = { ...moved, payload: shortHeader(unroutableCid(3)) };
    assert.equal(server.receive(toServer(KIND.offer, other)).outcome, 'dropped_not_owner');
    assert.equal(server.receive(toServer(KIND.ask, moved)).outcome, 'answered_not_mine');
    assert.equal(says(2), 'sent_by_balancer');
    assert.equal(server.receive(toServer(KIND.ask, moved)).outcome, 'answered_mine');
  });

  it("keeps a server's established flows through a flood of three times its table (long)", () => {
    const { server } = pair();
    const real = Array.from({ length: 300 }, (_, index) => establish(server, unroutableCid(index + 1)));
    const forged = unwrap(
      toServer(KIND.open, fromClient(initial(unroutableCid(0), undefined, 40), { checksum: 'none' })),
    );
    for (let count = 0; count < (process.env.QUICLB_TEST_VM ? 1000 : 200_000); count++) {
      const inner = udpPacket({
        ...parseUdp(forged.inner),
        source: `203.0.113.${100 + (count >> 16)}`,
        sourcePort: count & 0xffff,
      });
      assert.ok(server.delivers(wrap({ ...forged, inner })));
    }
    for (const datagram of real)
      assert.equal(
        server.send(udpPacket(answer(local(datagram), shortHeader(unroutableCid(0))))).outcome,
        'sent_by_balancer',
      );
  });

  it('sends an encrypted CID to its server, also when the filter that saves decrypting it errs', () => {
    const cid_configs = [{ conf_id: 0, sid_len: 2, nonce_len: 6, key: '0f'.repeat(16) }];
    const lb = load(service({ forward: 'join', tunnel: { key: KEY }, cid_configs }));
    const [{ cidConfigs, servers }] = lb.balancer.config.services;
    const filter = () => lb.balancer.map('recent_flows').mmap();
    const flows = Array.from({ length: 40 }, (_, n) => {
      const { address, sids } = servers[n % 4];
      return {
        address,
        datagram: fromClient(shortHeader(encodeCid(cidConfigs[0], sids[0].sid, Buffer.alloc(6, n)))),
      };
    });
    for (const { address, datagram } of flows) assert.equal(lb.serverOf(lb.send(datagram)), address);

    // Every bit is set, for the epoch that the flows which are at home have written.
    const epochs = new Set(new BigUint64Array(filter().buffer, filter().byteOffset, 8192).filter(Boolean));
    let errors = 0;
    for (const word of epochs) {
      new BigUint64Array(filter().buffer, filter().byteOffset, 8192).fill(word | 0xffffffffffff0000n);
      for (const { address, datagram } of flows) {
        const guessed = lb.send(datagram);
        if (lb.serverOf(guessed) === address) continue;
        errors++;
        assert.equal(unwrap(guessed.frame).kind, KIND.deliver);
        assert.equal(lb.serverOf(lb.run(sentBack(guessed.frame, KIND.return))), address);
        assert.equal(lb.serverOf(lb.send(datagram)), address);
      }
    }
    assert.ok(errors > 0);
  });

  it('routes an Initial on the fast path as on the slow one', () => {
    const lb = load(service({ forward: 'join', tunnel: { key: KEY } }));
    const random = new Random(PROPERTY.seed);
    for (let run = 0; run < PROPERTY.numRuns; run++) {
      const dcid = random.pick([cidFor(random.int(1, 5)), random.octets(random.int(0, 24))]);
      const behind = random.pick([Buffer.alloc(0), Buffer.alloc(30), longHeader({ dcid })]);
      const datagram = fromClient(
        Buffer.concat([initial(dcid, random.octets(random.int(0, 20)), random.int(0, 300)), behind]),
      );
      const fast = lb.send(datagram);
      lb.balancer.runtime.set('hops_moved', 1);
      assert.deepEqual(lb.send(datagram), fast);
      lb.balancer.runtime.set('hops_moved', 0);
    }
  });

  for (const [path, hopsMoved] of [
    ['fast', 0],
    ['slow', 1],
  ] as const) {
    it(`keeps a handshake's Initials together as the servers change, on the ${path} path`, () => {
      const lb = load(joinService(4, 2), { seed: 'openings' });
      const sockets = Array.from({ length: 40 }, (_, n) =>
        fromClient(Buffer.alloc(0), { sourcePort: 1000 + n }),
      );
      const serversOf = (dcid: number, scid: number) => {
        lb.balancer.runtime.set('hops_moved', hopsMoved);
        const payload = initial(unroutableCid(dcid), Buffer.alloc(8, scid));
        return sockets.map((socket) => lb.serverOf(lb.send({ ...socket, payload })));
      };
      const first = serversOf(1, 1);
      lb.reload({ services: [joinService(4, 20)] });
      assert.deepEqual(serversOf(1, 1), first);
      assert.deepEqual(serversOf(2, 1), first, "under the server's CID");
      assert.notDeepEqual(serversOf(3, 2), first, 'the next connections of those sockets');

      lb.reload({ services: [joinService(4, 1)] });
      assert.deepEqual(new Set(serversOf(1, 1)), new Set([serverAddress(4, 1)]));
    });
  }

  it('knows each of the handshakes that one socket begins at once, and goes on doubting any other CID', async () => {
    const { server } = pair();
    const [first, second, third, stranger] = [1, 2, 3, 4].map((n) => unroutableCid(n));
    const socket = fromClient(initial(unroutableCid(0)));
    const outcomeOf = (kind: number, cid: Buffer) =>
      server.receive(toServer(kind, { ...socket, payload: shortHeader(cid) })).outcome;
    for (const cid of [first, second, third]) {
      server.receive(toServer(KIND.open, socket));
      server.send(udpPacket(answer(local(socket), initial(Buffer.alloc(0), cid))));
    }
    assert.equal(outcomeOf(KIND.deliver, first), 'taken_from_clients');
    for (const cid of [first, second, third]) assert.equal(outcomeOf(KIND.ask, cid), 'answered_mine');

    // It comes again whenever its exception is lost, or another connection of its socket has replaced that.
    for (let count = 0; count < 3; count++, await sleep(150))
      assert.equal(outcomeOf(KIND.deliver, stranger), 'answered_perhaps_mine');
  });

  describe("a client that never uses its handshake's CID", () => {
    const [chosen, later, other] = [1, 2, 3].map((n) => unroutableCid(n));

    function switched() {
      const { server } = pair();
      const socket = fromClient(initial(unroutableCid(0)));
      const sends = (kind: number, cid: Buffer, sourcePort = socket.sourcePort) =>
        server.receive(toServer(kind, { ...socket, sourcePort, payload: shortHeader(cid) })).outcome;
      const hears = (...endings: number[]) => {
        for (const ending of endings) {
          const reply = answer(local(socket), Buffer.concat([Buffer.of(0x40), Buffer.alloc(30, ending)]));
          assert.equal(server.send(udpPacket(reply)).outcome, 'sent_by_balancer');
        }
      };
      /** Only an established flow's CID is known from another port. */
      const isEstablished = (cid: Buffer) => {
        sends(KIND.deliver, cid);
        return sends(KIND.ask, cid, 999) === 'answered_mine';
      };
      server.receive(toServer(KIND.open, socket));
      server.send(udpPacket(answer(local(socket), initial(Buffer.alloc(0), chosen))));
      assert.equal(sends(KIND.deliver, later), 'answered_perhaps_mine');
      sends(KIND.take, later);
      return { sends, hears, isEstablished };
    }

    it('is doubted only once, and established by answers that are no resets', async () => {
      const { sends, hears, isEstablished } = switched();
      assert.equal(sends(KIND.deliver, later), 'taken_from_clients');
      await sleep(150);
      hears(1, 1);
      assert.ok(!isEstablished(later));
      hears(2);
      assert.ok(isEstablished(later));
    });

    it('is not established by the resets for two CIDs', async () => {
      const { sends, hears, isEstablished } = switched();
      await sleep(150);
      hears(1);
      sends(KIND.take, other);
      await sleep(150);
      hears(2);
      assert.ok(!isEstablished(other));
    });

    it("is established by the handshake's CID after all", () => {
      assert.ok(switched().isEstablished(chosen));
    });
  });

  describe('a packet that two servers may own', () => {
    let lb, pool: KernelServer[];
    beforeEach(() => {
      const settings = joinService(4, 2);
      lb = load(settings);
      pool = [1, 2].map(
        (n) => new KernelServer(settings, { 4: serverAddress(4, n), 6: serverAddress(6, n) }),
      );
      servers.push(...pool);
    });
    const newSocket = () => fromClient(initial(unroutableCid(0)));

    function shakeHands(socket: Datagram, index: number, cid: Buffer): void {
      const destination = serverAddress(4, index + 1);
      const send = (kind: number, payload: Buffer) =>
        pool[index].receive(wrap({ ...unwrap(toServer(kind, { ...socket, payload })), destination }));
      send(KIND.open, socket.payload);
      pool[index].send(udpPacket(answer({ ...local(socket), destination }, initial(Buffer.alloc(0), cid))));
      assert.equal(send(KIND.deliver, shortHeader(cid)).outcome, 'taken_from_clients');
    }

    function takerOf(socket: Datagram, cid: Buffer): number {
      for (let sent = lb.send({ ...socket, payload: shortHeader(cid) }); ;) {
        const index = lb.serverOf(sent) === serverAddress(4, 1) ? 0 : 1;
        const { outcome, frame: back } = pool[index].receive(sent.frame);
        if (outcome === 'taken_from_clients') return index;
        assert.match(outcome, /^answered_/);
        sent = lb.run(frame(back.subarray(14)));
      }
    }

    it("goes to the server of its socket's latest handshake, whichever is asked first", async () => {
      const socket = newSocket();
      shakeHands(socket, 1, unroutableCid(1));
      for (const index of [0, 1]) {
        await sleep(2200);
        shakeHands(socket, index, unroutableCid(2 + index));
        assert.equal(takerOf(socket, unroutableCid(10 + index)), index);
      }
    });

    it('goes to the server that has its short CID, unless another has its 4-tuple in use', () => {
      const [rebound, switching, cid] = [newSocket(), newSocket(), Buffer.from('c1d1c1d1', 'hex')];
      shakeHands(newSocket(), 0, cid);
      assert.equal(takerOf(rebound, cid), 0);
      shakeHands(switching, 1, Buffer.from('c2d2c2d2', 'hex'));
      assert.equal(takerOf(switching, cid), 1);
    });
  });

  it("keeps the length of its program's CIDs when that refuses a connection under the client's", () => {
    const { server } = pair();
    const real = establish(server, unroutableCid(1));
    const dcid = Buffer.alloc(17, 7);
    const refused = { ...fromClient(initial(dcid)), sourcePort: 999 };
    server.receive(toServer(KIND.open, refused));
    server.send(udpPacket(answer(local(refused), initial(Buffer.alloc(0), dcid))));
    assert.equal(server.receive(toServer(KIND.ask, real)).outcome, 'answered_mine');
  });

  describe('a packet that a server has sent back', () => {
    const segment = frame(
      tcpPacket({
        source: CLIENT[4],
        destination: VIP[4],
        sourcePort: 4000,
        destinationPort: 443,
        flags: ACK,
        sequence: 1,
      }),
    );

    /** Each server that gets it sends it back, as `kindFor` says. Ends with what is no question, or is not answered. */
    function travel(lb, kindFor: (place: number, server) => number | undefined = () => KIND.return) {
      const chances = [lb.run(segment)];
      do {
        const kind = kindFor(chances.length - 1, lb.serverOf(chances.at(-1)));
        if (kind === undefined) break;
        chances.push(lb.run(sentBack(chances.at(-1).frame, kind)));
      } while (chances.length < 99 && chances.at(-1).outcome === 'forward_second_chance');
      return chances;
    }

    for (const [pool, asked, end] of [
      [3, 3, 'forward_hash'],
      [32, 32, 'forward_hash'],
      [33, 4, 'drop_no_owner'],
    ] as const) {
      it(`goes once to each of ${asked} servers among ${pool}, and is taken only if all have refused it`, () => {
        const lb = load(joinService(4, pool));
        const chances = travel(lb);
        assert.deepEqual(
          chances.map(({ outcome }) => outcome),
          ['forward_hash', ...Array(asked - 1).fill('forward_second_chance'), end],
        );
        assert.equal(new Set(chances.slice(0, asked).map((each) => lb.serverOf(each))).size, asked);
      });
    }

    for (const place of [2, 9]) {
      it(`goes to the server in place ${place}, if that is the last to doubt, or claims it`, () => {
        const lb = load(joinService(4, 12));
        const doubted = travel(lb, (at) => (at <= place ? KIND.doubt : KIND.return));
        const owner = lb.serverOf(doubted[place]);
        assert.deepEqual([doubted.length, lb.serverOf(doubted.at(-1))], [13, owner]);

        const claimed = travel(lb, (at) => (at === place ? KIND.claim : KIND.doubt)).at(-1);
        assert.deepEqual([claimed.outcome, lb.serverOf(claimed)], ['forward_claimed', owner]);
        const next = lb.run(segment);
        assert.deepEqual([next.outcome, lb.serverOf(next)], ['forward_flow', owner]);
        // A stale exception leads back to the hash.
        assert.equal(lb.serverOf(lb.run(sentBack(next.frame, KIND.return))), lb.serverOf(doubted[0]));
      });
    }

    it('gets fewer chances, and then none, as its prefix sends more that nobody owns', () => {
      const lb = load(joinService(4, 6));
      const [map, layout] = [lb.balancer.map('search_prefixes'), layouts().struct('spending')];
      travel(lb);
      let index = 0;
      while (!map.lookup(index).some(Boolean)) index++;
      const second = () => map.lookup(index).readUInt32LE(layout.offsetOf('second'));

      /** The count begins anew with each second, which spoils the try in which that happens. */
      function chancesAfter(packets: number): number {
        const began = second();
        map.update(index, layout.encode({ second: began, packets }));
        const { length } = travel(lb);
        return second() === began ? length : chancesAfter(packets);
      }
      assert.deepEqual([999, 1000, 9999, 10_000].map(chancesAfter), [7, 3, 3, 2]);
    });

    it('passes over a server that answers no questions, and tries that again later, with no agent', async () => {
      const lb = load(joinService(4, 6));
      const dead = lb.serverOf(travel(lb)[1]);
      const lastOutcome = () =>
        travel(lb, (_, server) => (server === dead ? undefined : KIND.return)).at(-1).outcome;
      assert.equal(lastOutcome(), 'forward_second_chance');
      await until('it to be passed over', () => lastOutcome() === 'drop_no_owner');
      await until('it to be asked again', () => travel(lb).at(-1).outcome === 'forward_hash');
    });
  });
});
