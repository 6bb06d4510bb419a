// Sockets that a release steers among, as today's commands and library find them.
import assert from 'node:assert/strict';
import { EventEmitter, once } from 'node:events';
import { shortHeader } from '../../testbed/frames.js';
import { initial } from '../../testbed/initial.js';
import { Network, projectRoot as today } from '../../testbed/netns.js';
import { RELEASES } from '../../testbed/release.js';
import { needs, needsRelease } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import { assertKept, jsonFields } from './compare.js';
import { output } from './every-mode.js';
import { randomCid } from './peers.js';
import * as todaysWorkers from 'quiclb-xdp/workers';

const ENDPOINT = { address: '192.0.2.21', port: 8443 };
const SIDS = ['0a01', '0a02', '0a03', '0a04'];

for (const { commit } of RELEASES) describe(`workers that ${commit} attached`, () => workersOf(commit));

function workersOf(commit) {
  let release, net, host, conf, cids, handshakes;
  const sockets = [];
  const arrivals = new EventEmitter();

  const workers = (root, ...args) => output(root, host, 'workers', ...args);

  async function bind(library) {
    const socket = await host.enter(() => library.bindShared(ENDPOINT));
    const number = sockets.push(socket) - 1;
    return socket.on('message', () => arrivals.emit('datagram', number));
  }

  /** The worker that gets a datagram. */
  async function deliver(datagram, client = udpSocket(host, ENDPOINT.address)) {
    const arrival = once(arrivals, 'datagram', { signal: AbortSignal.timeout(10_000) });
    await client.send(datagram, ENDPOINT.address, ENDPOINT.port);
    return (await arrival)[0];
  }

  async function startHandshakes() {
    const started = [];
    while (started.length < 60) {
      const [client, datagram] = [udpSocket(host, ENDPOINT.address), initial({ dcid: randomCid() })];
      started.push({ client, datagram, worker: await deliver(datagram, client) });
    }
    return started;
  }

  const takers = (started) => [...new Set(started.map(({ worker }) => worker))].sort();

  async function assertConnectionsStay() {
    for (const worker of sockets.keys())
      assert.equal(await deliver(shortHeader(cids[worker].next())), worker);
    for (const { client, datagram, worker } of handshakes)
      assert.equal(await deliver(datagram, client), worker);
  }

  before(async function () {
    needs(this, 'root', 'ip');
    release = needsRelease(this, commit);
    net = new Network();
    host = net.host('server');
    host.ip(`address add ${ENDPOINT.address}/32 dev lo`);
    conf = net.file('conf.json', {
      services: [
        {
          listen: '192.0.2.10:443',
          cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, key: '8f95f09245765f80256934e50c66207f' }],
          servers: [{ name: 'web', address: `${ENDPOINT.address}:${ENDPOINT.port}`, sid: SIDS }],
        },
      ],
    });
    const { loadServer } = await import(`${release}/dist/index.js`);
    cids = await Promise.all(SIDS.map(async (sid) => (await loadServer(conf, { sid })).cids));

    // Two by the command, and one by the library.
    const library = await import(`${release}/dist/server/workers/index.js`);
    await bind(library);
    await bind(library);
    await workers(release, '-c', conf, '--pid', String(process.pid));
    await library.joinWorkers(conf, { server: 'web', sockets: [await bind(library)] });
    handshakes = await startHandshakes();
    await workers(release, 'drain', '0');
  });

  after(() => {
    for (const socket of sockets) socket.close();
    return net?.close();
  });

  it('shows them, with every JSON field', async () => {
    const texts = await Promise.all([release, today].map((root) => workers(root, 'status', '--json')));
    const [before, now] = texts.map((text) => JSON.parse(text));
    assertKept(jsonFields(before), jsonFields(now), 10);
    const facts = ({ groups }) => groups[0].workers.map(({ state, connections }) => [state, connections]);
    assert.deepEqual(facts(now), facts(before));
  });

  it('lets a worker of today join, and keeps their connections and their drain', async () => {
    const joined = await todaysWorkers.joinWorkers(conf, {
      server: 'web',
      sockets: [await bind(todaysWorkers)],
    });
    assert.equal(joined.number, 3);
    await assertConnectionsStay();
    assert.deepEqual(takers(await startHandshakes()), [1, 2, 3]);
  });

  it('attaches again, undrains and detaches', async () => {
    await workers(today, '-c', conf);
    await workers(today, 'undrain', '0');
    await assertConnectionsStay();
    assert.deepEqual(takers(await startHandshakes()), [0, 1, 2, 3]);
    await workers(today, 'detach');
    assert.deepEqual(JSON.parse(await workers(today, 'status', '--json')).groups, []);
  });
}
