// What someone learns who watches a stamped nginx's traffic, and who sends it the CIDs that they have seen.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { CLIENT } from '../../testbed/addresses.js';
import { capture } from '../../testbed/capture.js';
import { Lab } from '../../testbed/lab.js';
import { until, type Host } from '../../testbed/netns.js';
import {
  attachAll,
  configure,
  FOR_NGINX,
  newPool,
  SERVERS,
  SERVICE,
  stampAll,
  startNginxes,
  type Pool,
} from '../../testbed/nginx-pool.js';
import { createSite, download } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { udpSocket } from '../support/udp.js';
import { STAMP_TOOLS } from './migrations.js';

const UDP_PAYLOAD = 42;
const PORTS = 12;

/** Answered by Version Negotiation. */
const UNKNOWN_VERSION = Buffer.concat([Buffer.from('c01a2a3a4a08', 'hex'), Buffer.alloc(1194)]);

describe('an observer of stock nginx', function () {
  this.timeout(120_000);
  let lab: Lab, pool: Pool;

  before(async function () {
    needs(this, ...STAMP_TOOLS, 'tcpdump');
    lab = new Lab(FOR_NGINX);
    pool = newPool(lab, await trixie(this));
    configure(pool, { forward: 'l2' });
    // The worst case: both servers, and two listeners on each, derive their reset tokens from one key.
    const server = `quic_host_key "${lab.net.file('host.key', randomBytes(32))}"; listen [::]:443 quic reuseport;`;
    await Promise.all([startNginxes(pool, { server }), attachAll(lab)]);
  });
  after(() => lab?.net.close());

  /** Opens a connection that stays idle. Returns a CID of it, with the reset token that the client holds for that. */
  async function liveConnection() {
    const flags = ['--no-quic-dump', '--no-http-dump', '--timeout=60s'];
    const client = lab.client.spawn('gtlsclient', [...flags, SERVICE, '443']);
    const value = async (name: string) =>
      /=0x(\w+)/.exec(await client.line(`remote transport_parameters ${name}=`))[1];
    const [cid, token] = [await value('initial_source_connection_id'), await value('stateless_reset_token')];
    await client.line('QUIC handshake has been confirmed');
    return { cid: Buffer.from(cid, 'hex'), token };
  }

  /** Sends the CID from many ports by every way to the servers, and returns the tokens that come back. */
  async function tokensDrawnBy(cid: Buffer): Promise<string[]> {
    const ways: [Host, string, string][] = [
      [lab.client, CLIENT[4], SERVICE],
      ...SERVERS.map(({ address }): [Host, string, string] => [lab.client, CLIENT[4], address]),
      ...lab.servers.map((host): [Host, string, string] => [host, '::1', '::1']),
    ];
    const sockets = ways.flatMap(([host, from, to]) =>
      Array.from({ length: PORTS }, () => ({ socket: udpSocket(host, from), to })),
    );
    for (const { socket, to } of sockets) {
      await socket.send(Buffer.concat([Buffer.of(0x40), cid, randomBytes(60)]), to, 443);
      await socket.send(UNKNOWN_VERSION, to, 443);
    }
    // Once that is answered, a reset has had as long. Another round gives it as long again.
    const answers = ({ socket }) => socket.inbox.filter(({ data }) => data[0] & 0x80).length;
    await until('Version Negotiation', () => sockets.every((each) => answers(each) === 1));
    for (const { socket, to } of sockets) await socket.send(UNKNOWN_VERSION, to, 443);
    await until('Version Negotiation', () => sockets.every((each) => answers(each) === 2));
    return sockets
      .flatMap(({ socket }) => socket.inbox.filter(({ data }) => !(data[0] & 0x80)))
      .map(({ data }) => data.subarray(-16).toString('hex'));
  }

  it('is given the reset token of a live connection without stamp', async () => {
    const { cid, token } = await liveConnection();
    assert.ok((await tokensDrawnBy(cid)).includes(token));
  });

  it('is given none with it: not by another worker, address, listener or server, nor after a reload', async () => {
    await stampAll(pool);
    const { cid } = await liveConnection();
    assert.deepEqual(await tokensDrawnBy(cid), []);

    // A reload ends an idle connection, but its old worker stays for a download.
    const slow = createSite(lab.net, 4_000_000);
    const flags = ['--no-quic-dump', '--no-http-dump', SERVICE, '443', `https://example.com${slow.path}`];
    const client = lab.client.spawn('gtlsclient', flags);
    const [, busy] = /=0x(\w+)/.exec(
      await client.line('remote transport_parameters initial_source_connection_id='),
    );
    await client.line('[:status: 200]');
    pool.nginxes.forEach((nginx) => nginx.signal('SIGHUP'));
    await Promise.all(pool.nginxes.map((nginx) => nginx.line('gracefully shutting down', { count: 4 })));
    assert.deepEqual(await tokensDrawnBy(Buffer.from(busy, 'hex')), []);
    await client.stop();
  });

  it("finds no more in common among a connection's CIDs than the first octet and chance", async () => {
    const wire = await capture(lab.client.link, `udp dst port 443 and udp[8] & 0x80 = 0`);
    const site = createSite(lab.net, 1000);
    const args = ['--change-local-addr=100ms', '--delay-stream=200ms'];
    const logs = await Promise.all(
      Array.from({ length: 20 }, () => download(lab.client, site, { address: SERVICE, args, verbose: true })),
    );
    const seen = new Set(
      (await wire.stop()).map((frame) => frame.toString('hex', UDP_PAYLOAD + 1, UDP_PAYLOAD + 21)),
    );

    // Only the client knows which CIDs are one connection's. Its log also has the spare ones.
    const pairs: Buffer[][] = [];
    for (const { stderr } of logs) {
      const issued = stderr.matchAll(/(?:frm rx .* cid|remote .* initial_source_connection_id)=0x(\w{40})/g);
      const cids = [...new Set([...issued].map(([, cid]) => cid))];
      assert.ok(cids.filter((cid) => seen.has(cid)).length >= 2, 'the connection changed its CID');
      cids.forEach((cid, index) =>
        cids
          .slice(0, index)
          .forEach((other) => pairs.push([cid, other].map((each) => Buffer.from(each, 'hex')))),
      );
    }
    const shares = Array.from({ length: 19 * 8 }, (_, bit) => {
      const agree = pairs.filter(
        ([a, b]) => !((a[1 + (bit >> 3)] ^ b[1 + (bit >> 3)]) & (0x80 >> (bit & 7))),
      );
      return agree.length / pairs.length;
    });
    const [least, most] = [Math.min(...shares), Math.max(...shares)];
    console.log(
      `      each later bit agrees in ${least.toFixed(2)} to ${most.toFixed(2)} of ${pairs.length} pairs`,
    );
    // A bit of a worker's number would agree in every pair, and one of a count in most or in few.
    assert.ok(pairs.length >= 300 && least > 0.35 && most < 0.7);
  });
});
