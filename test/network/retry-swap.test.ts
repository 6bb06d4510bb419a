// What reaches an nginx whose token the agent puts in place of its own. Sockets stand in for the servers.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { initialKeys } from '../../src/protection/keys.js';
import { openInitial, sealInitial } from '../../src/protection/initial.js';
import { Tokens } from '../../src/quic/token/index.js';
import { findVersion, QUIC_V1, QUIC_V2 } from '../../src/quic/version.js';
import { LAB_TOOLS, type Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { initial } from '../quic/retry-inputs.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import { attach, callerIn, counted, FAMILIES, IPV4, retryLab, service } from './retry-peers.js';

const hostKeys = [randomBytes(32), randomBytes(32)];
const tokensOf = hostKeys.map((key) => new Tokens({ format: 'nginx', hostKeys: [key] }));
const CASES = [
  ...FAMILIES.map((family) => ({ family, forward: 'nat', port: 443 })),
  { family: IPV4, forward: 'l2', port: 444 },
];

function withOwnKeys({ servers, ...rest }) {
  return {
    ...rest,
    servers: servers.map((server, i) => ({ ...server, host_key: hostKeys[i].toString('hex') })),
  };
}

describe("swapping nginx's token in", () => {
  let lab: Lab;

  before(async function () {
    needs(this, ...LAB_TOOLS);
    lab = retryLab();
    const retry = { token_format: 'nginx', keys: undefined, lifetime: '1m' };
    await attach(
      lab,
      CASES.map((each) => withOwnKeys(service({ ...each, retry }))),
    );
  });

  after(() => lab?.net.close());

  CASES.forEach(({ family, forward, port }, index) => {
    describe(`by ${forward} over ${family.name}`, () => {
      let sockets;

      before(() => {
        const own = (n: number) => (family === IPV4 ? `192.0.2.2${n}` : `2001:db8::2${n}`);
        sockets = lab.servers.map((host, i) =>
          udpSocket(host, forward === 'nat' ? own(i + 1) : family.service, port),
        );
      });

      afterEach(() =>
        assert.deepEqual(
          sockets.flatMap(({ inbox }) => inbox),
          [],
        ),
      );

      async function arrival() {
        await until('a datagram at a server', () => sockets.some(({ inbox }) => inbox.length > 0), 10_000);
        const server = sockets.findIndex(({ inbox }) => inbox.length > 0);
        return { server, ...sockets[server].inbox.shift() };
      }

      /** A client that has had its Retry. */
      async function retried(versionNumber = QUIC_V1) {
        const [caller, odcid, version] = [
          callerIn(lab, family, port),
          randomBytes(11),
          findVersion(versionNumber),
        ];
        const { scid: dcid, token } = await caller.retry({ dcid: odcid, version: versionNumber });
        const seal = (packetNumber: number, payload = randomBytes(1200)) =>
          sealInitial(
            { version, dcid, scid: caller.scid, token, packetNumber, payload },
            initialKeys(version, dcid, 'client'),
          );
        const send = (datagram: Buffer) => caller.socket.send(datagram, family.service, port);

        /** Returns the server, which must be able to read both the packet and its token. */
        async function deliver(datagram = seal(1)) {
          await send(datagram);
          const { server, data, ...client } = await arrival();
          const [sent, seen] = [openInitial(datagram), openInitial(data)];
          assert.deepEqual(tokensOf[server].validate(seen.token, client, dcid).odcid, odcid);
          assert.deepEqual([seen.payload, seen.packetNumber], [sent.payload, sent.packetNumber]);
          assert.deepEqual(data.subarray(seen.length), datagram.subarray(sent.length));
          return server;
        }
        return { caller, dcid, token, seal, send, deliver };
      }

      it('rewrites each Initial of a ClientHello, and each repeat, for one server', async () => {
        for (const version of [QUIC_V1, QUIC_V2]) {
          const { seal, deliver } = await retried(version);
          const [first, second] = [seal(1), seal(2)];
          const servers = [];
          for (const datagram of [second, first, first]) servers.push(await deliver(datagram));
          assert.equal(new Set(servers).size, 1);
        }
      });

      it('keeps coalesced 0-RTT, and the padding of a datagram', async () => {
        const { caller, dcid, seal, deliver } = await retried();
        const earlyData = Buffer.concat([
          Buffer.of(0xd3, 0, 0, 0, 1, dcid.length),
          dcid,
          Buffer.of(6),
          caller.scid,
          Buffer.of(40),
          randomBytes(40),
        ]);
        await deliver(Buffer.concat([seal(1, randomBytes(300)), earlyData], 1200));
      });

      it("passes the later Initials, which have the server's CID, unchanged", async () => {
        const { caller, token, deliver } = await retried();
        const server = await deliver();
        const later = await caller.send({ dcid: randomBytes(20).fill(0xff, 0, 1), token });
        const seen = await arrival();
        assert.deepEqual([seen.server, seen.data], [server, later]);
      });

      it('refuses the token from another address or port, and an Initial that is damaged', async () => {
        const { seal, send } = await retried();
        for (const address of [family.moved, family.client]) {
          const thief = udpSocket(lab.client, address);
          await counted(lab, 'drop_wrong_client', () => thief.send(seal(1), family.service, port), index);
        }
        await counted(lab, 'drop_malformed', () => send(seal(1).fill(0, 500, 520)), index);
      });

      it("takes a server's NEW_TOKEN token only where it proves the client's address to that server", async () => {
        const { caller, deliver } = await retried();
        const server = await deliver();
        const again = (token: Buffer) => ({
          token,
          scid: randomBytes(6),
          dcid: randomBytes(8).fill(0xff, 0, 1),
        });
        await caller.retry(again(tokensOf[1 - server].makeNewToken(family.client)));
        await caller.retry(
          again(tokensOf[server].makeNewToken(family === IPV4 ? '192.0.2.2' : '2001:db8::2')),
        );
        const own = again(tokensOf[server].makeNewToken(family.client));
        if (forward === 'nat') return void (await caller.retry(own));
        const sent = await caller.send(own);
        assert.deepEqual((await arrival()).data, sent);
      });

      if (index > 0) return;

      it('uses the key of the next server if the first is drained before the token is back', async () => {
        const clients = await Promise.all(Array.from({ length: 12 }, () => retried()));
        await lab.run('drain', 'eth0', 'web-1');
        for (const { deliver } of clients) assert.equal(await deliver(), 1);
        await lab.run('undrain', 'eth0', 'web-1');
      });

      it("still swaps once Retry is inactive, and then leaves nginx's own tokens alone", async () => {
        const { deliver } = await retried();
        await lab.run('retry', 'eth0', 'inactive');
        await deliver();
        const sent = initial({ token: randomBytes(66) });
        await udpSocket(lab.client, family.client).send(sent, family.service, port);
        assert.deepEqual((await arrival()).data, sent);
        await lab.run('retry', 'eth0', 'configured');
      });
    });
  });
});
