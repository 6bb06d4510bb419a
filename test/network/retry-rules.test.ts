// Hand-made Initials against a running balancer.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { switchRetryMode } from '../../src/balancer/retry-mode.js';
import { refreshPools } from '../../src/balancer/install/pools.js';
import { FORWARD_MODES } from '../../src/config/model.js';
import { TOKEN_FORMATS, Tokens } from '../../src/quic/token/index.js';
import { QUIC_DRAFT_29, QUIC_V1, QUIC_V2 } from '../../src/quic/version.js';
import { capture } from '../../testbed/capture.js';
import { KEY } from '../../testbed/join-frames.js';
import { LAB_TOOLS, type Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { encodeRetry, flipped, hex, initial } from '../quic/retry-inputs.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import {
  attach,
  callerIn,
  counted,
  countsIn,
  detach,
  FAMILIES,
  inboxesAt,
  IPV4,
  retryLab,
  serverNamedBy,
  service,
  tokenKey,
} from './retry-peers.js';

describe('Retry', () => {
  let lab: Lab;

  before(function () {
    needs(this, ...LAB_TOOLS, 'tcpdump');
    lab = retryLab();
  });

  after(() => lab?.net.close());

  for (const mode of ['native', 'generic']) {
    describe(`in ${mode} mode`, () => {
      const cases = FORWARD_MODES.flatMap((forward, i) =>
        FAMILIES.map((family) => ({
          forward,
          family,
          port: 1000 + i,
          ...(forward === 'join' && { tunnel: { key: KEY } }),
        })),
      );
      let captures;

      before(async () => {
        await attach(lab, cases.map(service), '--mode', mode);
        captures = await Promise.all(
          lab.servers.map(({ link }) => capture(link, `ether dst ${link.mac} and greater 1200`)),
        );
      });

      after(async () => {
        await Promise.all(captures.map((each) => each.stop()));
        await detach(lab);
      });

      cases.forEach(({ forward, family, port }, index) => {
        it(`admits to the server that the Retry names, by ${forward} over ${family.name}`, async () => {
          const arrivals = () =>
            captures.flatMap((each, server) => each.frames().map((frame) => ({ server, frame })));
          const before = arrivals().length;
          const caller = callerIn(lab, family, port);
          const retry = await caller.retry();
          // The first goes through the agent, and its retransmission does not.
          for (const count of [1, 2]) {
            const sent = await caller.answer(retry);
            const copies = () => arrivals().filter(({ frame }) => frame.includes(sent));
            const wanted = () => `copy ${count} at a server, given ${JSON.stringify(countsIn(lab, index))}`;
            await until(wanted, () => copies().length >= count, 5000);
            for (const { server } of copies()) assert.equal(server, serverNamedBy(retry.scid));
          }
          assert.equal(arrivals().length, before + 2);
          const { agent_initial, retry_sent, admitted } = countsIn(lab, index);
          assert.deepEqual([agent_initial, retry_sent, admitted], [2, 1, 1]);
        });
      });
    });
  }

  describe('rules', () => {
    const hostKey = randomBytes(32);
    const retryOf = (format) => ({
      token_format: format,
      ...(format === 'nginx' && { keys: undefined, host_key: hostKey.toString('hex') }),
    });
    const { key, iv } = tokenKey(0);
    const tokensOf = (format, clock?) =>
      new Tokens({ format, keys: [{ seq: 0, key: hex(key), iv: hex(iv) }], hostKeys: [hostKey] }, clock);
    const listPort = 443 + TOKEN_FORMATS.length;
    let inboxes;

    before(async () => {
      const services = TOKEN_FORMATS.map((format, i) => service({ port: 443 + i, retry: retryOf(format) }));
      services.push(service({ port: listPort, retry: { deny_versions: ['0x0a0a0a0a'] } }));
      services.push(service({ port: listPort + 1, retry: { allow_versions: ['0x0a0a0a0a'] } }));
      await attach(lab, services);
      inboxes = services.map((_, i) => inboxesAt(lab, IPV4.service, 443 + i));
    });

    afterEach(() =>
      assert.deepEqual(
        inboxes.flatMap((each) => each.take()),
        [],
      ),
    );

    TOKEN_FORMATS.forEach((format, index) => {
      describe(format, () => {
        const newCaller = () => callerIn(lab, IPV4, 443 + index);
        const drops = () =>
          Object.entries(countsIn(lab, index)).reduce(
            (sum, [name, count]) => sum + (name.startsWith('drop_') ? count : 0),
            0,
          );

        async function assertDropped(caller, fields) {
          const before = drops();
          await caller.send(fields);
          await until('a drop', () => drops() === before + 1);
          await caller.assertNoAnswer();
        }

        it('answers each version in that version, with a token that servers accept', async () => {
          for (const version of [QUIC_V1, QUIC_V2, QUIC_DRAFT_29]) {
            const caller = newCaller();
            const odcid = randomBytes(12);
            const retry = await caller.retry({ version, dcid: odcid });
            assert.deepEqual(retry.packet, encodeRetry(version, { ...retry, odcid, dcid: caller.scid }));
            const client = { address: IPV4.client, port: caller.socket.port };
            assert.deepEqual(tokensOf(format).validate(retry.token, client, retry.scid).odcid, odcid);
            await inboxes[index].only(await caller.answer(retry));
          }
        });

        for (const mode of ['active', 'inactive']) {
          const choice = format === 'nginx' ? 'another server than' : 'the server that';
          it(`admits to ${choice} the Retry named, when that is drained and Retry ${mode} by then`, async () => {
            const caller = newCaller();
            const retry = await caller.retry();
            const named = serverNamedBy(retry.scid);
            const change = (drained: boolean, to) =>
              inspectBalancer(lab.balancer, (balancer) => {
                const placed = balancer.services[index];
                balancer.serverState(placed.servers[named].slot).set('drained', drained);
                refreshPools(balancer);
                switchRetryMode(balancer, placed, to);
              });
            change(true, mode);
            const reached = await inboxes[index]
              .only(await caller.answer(retry))
              .finally(() => change(false, 'active'));
            assert.equal(reached, format === 'nginx' ? 1 - named : named);
          });
        }

        it('drops a Retry token that is altered, or from another port or with another DCID, and sends no second Retry', async () => {
          const caller = newCaller();
          const { scid: dcid, token } = await caller.retry();
          await assertDropped(caller, { dcid, token: flipped(token, token.length - 1) });
          await assertDropped(newCaller(), { dcid, token });
          await assertDropped(caller, { dcid: flipped(dcid, 3), token });
        });

        it('drops an expired Retry token', async () => {
          const caller = newCaller();
          const dcid = randomBytes(9);
          const client = { address: IPV4.client, port: caller.socket.port };
          const token = tokensOf(format, () => Date.now() - 8000).makeRetryToken(
            client,
            randomBytes(8),
            dcid,
          );
          await counted(lab, 'drop_expired_token', () => caller.send({ dcid, token }), index);
          await caller.assertNoAnswer();
        });

        // Under no-shared-state only the balancer can read the expiry.
        if (format !== 'no-shared-state')
          it('makes Retry tokens that last seconds', async () => {
            const caller = newCaller();
            const { token, scid } = await caller.retry();
            const later = tokensOf(format, () => Date.now() + 8000);
            assert.equal(
              later.validate(token, { address: IPV4.client, port: caller.socket.port }, scid).fault,
              'expired',
            );
          });

        it('answers a bad NEW_TOKEN token with a Retry', async () => {
          await newCaller().retry({ token: tokensOf(format).makeNewToken(IPV4.moved) });
          const token = tokensOf(format).makeNewToken(IPV4.client);
          if (format === 'no-shared-state') await newCaller().retry({ token });
          else await inboxes[index].only(await newCaller().send({ token }));
        });

        it("forwards a later Initial with the server's CID and the same token, or none", async () => {
          const caller = newCaller();
          const retry = await caller.retry();
          const server = await inboxes[index].only(await caller.answer(retry));
          const dcid = randomBytes(18).fill(0xff, 0, 1);
          for (const token of [retry.token, hex('')])
            assert.equal(await inboxes[index].only(await caller.send({ dcid, token })), server);
        });

        it('admits one connection for a token, however many DCIDs and SCIDs come with it or after it', async () => {
          const caller = newCaller();
          const retry = await caller.retry();
          await inboxes[index].only(await caller.answer(retry));
          await inboxes[index].only(await caller.send({ dcid: randomBytes(18), token: retry.token }));
          // Showing the token again opens nothing anew.
          await inboxes[index].only(await caller.answer(retry));

          const settled = () => drops() + countsIn(lab, index).retry_sent;
          const expected = settled() + 200;
          for (let i = 0; i < 200; i++)
            await caller.send({
              token: i % 2 ? retry.token : hex(''),
              ...(i % 4 > 1 && { scid: randomBytes(8) }),
            });
          await until('each to be refused', () => settled() === expected, 10_000);
        });

        it("answers another server's NEW_TOKEN token with a Retry, and then admits the client", async () => {
          const caller = newCaller();
          const retry = await caller.retry({ token: randomBytes(57).fill(0x36, 0, 1) });
          await inboxes[index].only(await caller.answer(retry));
        });
      });
    });

    it('answers a routable DCID from a new address, and a DCID of any config id', async () => {
      const { scid: routable } = await callerIn(lab).retry();
      assert.equal(
        serverNamedBy((await callerIn(lab).retry({ dcid: routable })).scid),
        serverNamedBy(routable),
      );
      for (let id = 0; id < 8; id++) await callerIn(lab).retry({ dcid: Buffer.alloc(8, id << 5) });
    });

    it('answers an Initial whose fixed bit is clear, or whose SCID is empty', async () => {
      await callerIn(lab).retry({ first: 0x83 });
      assert.equal((await callerIn(lab).retry({ scid: hex('') })).dcid.length, 0);
    });

    it('admits both Initials of a split ClientHello', async () => {
      const caller = callerIn(lab);
      const retry = await caller.retry();
      await Promise.all([caller.answer(retry), caller.answer(retry)]);
      const { inbox } = inboxes[0].sockets[serverNamedBy(retry.scid)];
      await until('both Initials', () => inbox.length === 2);
      inbox.length = 0;
    });

    it('keeps 0-RTT behind its Initial', async () => {
      for (let round = 0; round < 40; round++) {
        const caller = callerIn(lab);
        const retry = await caller.retry();
        const sent = await Promise.all([
          caller.answer(retry),
          caller.send({ first: 0xd3, dcid: retry.scid }),
        ]);
        const { inbox } = inboxes[0].sockets[serverNamedBy(retry.scid)];
        await until('both packets', () => inbox.length === 2);
        assert.deepEqual(inboxes[0].take(), sent);
      }
    });

    it('forwards no made-up token that is coalesced behind another packet', async () => {
      const index = TOKEN_FORMATS.indexOf('no-shared-state');
      const [dcid, scid] = [randomBytes(8), randomBytes(5)];
      const earlyData = Buffer.concat([
        hex('d30000000108'),
        dcid,
        hex('05'),
        scid,
        hex('14'),
        randomBytes(20),
      ]);
      const datagram = Buffer.concat([earlyData, initial({ dcid, scid, token: Buffer.alloc(48, 8) })]);
      const send = () => callerIn(lab).socket.send(datagram, IPV4.service, 443 + index);
      await counted(lab, 'drop_malformed', send, index);
    });

    it('does not answer an Initial under 1,200 octets', async () => {
      const caller = callerIn(lab);
      for (const size of [30, 1199]) await counted(lab, 'drop_short_initial', () => caller.send({ size }));
      await counted(lab, 'drop_malformed', () => caller.send({ size: 20 }));
      await caller.assertNoAnswer();
    });

    it('forwards 0-RTT and Handshake packets', async () => {
      for (const first of [0xd3, 0xe3]) await inboxes[0].only(await callerIn(lab).send({ first }));
      await inboxes[0].only(await callerIn(lab).send({ first: 0xe3, version: QUIC_V2 }));
    });

    it('forwards other versions, subject to the lists', async () => {
      const [listed, other] = [{ version: 0x0a0a0a0a }, { version: 0x2a2a2a2a }];
      await inboxes[0].only(await callerIn(lab).send(listed));
      for (const [port, passes, denied] of [
        [listPort, other, listed],
        [listPort + 1, listed, other],
      ]) {
        await counted(lab, 'drop_version_denied', () => callerIn(lab, IPV4, port).send(denied), port - 443);
        await inboxes[port - 443].only(await callerIn(lab, IPV4, port).send(passes));
      }
    });

    it('keeps its tap silent', async () => {
      const [tap] = JSON.parse(lab.balancer.exec('ip', '-j', '-s', 'address', 'show', 'quiclb0'));
      assert.deepEqual([tap.addr_info, tap.stats64.tx.packets, tap.flags.includes('NOARP')], [[], 0, true]);
    });
  });
});
