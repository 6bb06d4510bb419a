// The builder of labs: what it says of a network must be so, or the tests that stand on it show nothing.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { silenceTooBig } from '../../testbed/filters.js';
import { holdAddresses } from '../../testbed/forwarding.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { STOCK_SERVERS } from '../../testbed/stock-servers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { udpSocket, type UdpSocket } from '../support/udp.js';

const PORT = 443;

/** Takes what has arrived, once nothing more does. */
async function drain({ inbox }: UdpSocket) {
  for (let before = -1; before !== inbox.length; await sleep(100)) before = inbox.length;
  return inbox.splice(0);
}

describe('a lab', () => {
  let lab: Lab;

  before(function () {
    needs(this, ...LAB_TOOLS, 'nft');
  });
  afterEach(() => lab?.net.close());

  for (const family of FAMILIES) {
    describe(`in IPv${family}`, () => {
      const socketOf = (host, port = 0) => udpSocket(host, host.address[family], port);

      for (const sourceCheck of [false, true]) {
        it(`${sourceCheck ? 'drops' : 'passes'} foreign sources ${sourceCheck ? 'with' : 'without'} a source check`, async () => {
          lab = new Lab({ servers: 1, forward: 'l2', sourceCheck });
          const foreign = { 4: '203.0.113.99', 6: '2001:db8:f::99' }[family];
          const remote = lab.addServer({ behind: lab.addRouter('inner') });
          holdAddresses(lab.balancer, [VIP[family], foreign]);
          const client = socketOf(lab.client, PORT);
          const passes = async (host, from) => {
            await udpSocket(host, from).send('tried', lab.client.address[family], PORT);
            await socketOf(host).send('own', lab.client.address[family], PORT);
            await until('the own source', () => client.inbox.some(({ data }) => `${data}` === 'own'));
            return (await drain(client)).some(({ address }) => address === from);
          };
          assert.equal(await passes(lab.servers[0], VIP[family]), !sourceCheck);
          assert.equal(await passes(remote, VIP[family]), !sourceCheck);
          assert.equal(await passes(lab.balancer, foreign), !sourceCheck);
          assert.equal(await passes(lab.balancer, VIP[family]), true);
        });
      }

      it('narrows a path in the middle, and says so unless it is silenced', async () => {
        lab = new Lab({ servers: 1 });
        const distant = lab.addClient('distant', { behind: lab.addRouter('modem', { mtu: 1300 }) });
        const [server, address] = [lab.servers[0], distant.address[family]];
        const [sender, receiver] = [socketOf(server), socketOf(distant, PORT)];
        const fitting = 1300 - (family === 4 ? 28 : 48);
        const learnedMtu = () =>
          JSON.parse(server.exec('ip', '-j', 'route', 'get', address))[0].metrics?.[0].mtu;

        const speak = silenceTooBig(lab.router);
        for (const length of [fitting + 1, fitting]) await sender.send(Buffer.alloc(length), address, PORT);
        assert.equal((await receiver.receive()).data.length, fitting);
        assert.deepEqual(await drain(receiver), []);
        assert.equal(learnedMtu(), undefined);

        speak();
        await sender.send(Buffer.alloc(fitting + 1), address, PORT);
        assert.equal(await until('a too-big', learnedMtu), 1300);
      });

      it('loses its share in each direction of a lossy link, and nothing on another', async () => {
        lab = new Lab({ servers: 1 });
        const lossy = lab.addClient('lossy', { loss: 0.2 });
        const lostOf1000 = async (from, to) => {
          const [sender, receiver] = [socketOf(from), socketOf(to)];
          const send = () => sender.send('x', to.address[family], receiver.port);
          await until('the neighbours to be known', () => send().then(() => receiver.inbox.length));
          await drain(receiver);
          for (let n = 0; n < 1000; n++) await send().then(() => n % 50 || sleep(1));
          return 1000 - (await drain(receiver)).length;
        };
        const [server] = lab.servers;
        assert.equal(await lostOf1000(lab.client, server), 0);
        // Six standard deviations.
        for (const lost of [await lostOf1000(lossy, server), await lostOf1000(server, lossy)])
          assert.ok(Math.abs(lost - 200) < 76, `${lost} of 1000 were lost`);
      });

      it('spreads flows by ECMP, keeps each on one balancer, and moves the route', async () => {
        lab = new Lab({ balancers: 3, servers: 0 });
        const inboxes = lab.balancers.map((balancer) => {
          holdAddresses(balancer, lab.services);
          return udpSocket(balancer, VIP[family], PORT).inbox;
        });
        const flows = Array.from({ length: 90 }, () => socketOf(lab.client));
        const portsAtEach = async () => {
          for (const flow of flows) await flow.send('x', VIP[family], PORT);
          await until('every flow', () => inboxes.flat().length === flows.length);
          return inboxes.map((inbox) => new Set(inbox.splice(0).map(({ port }) => port)));
        };
        const shares = async () => (await portsAtEach()).map(({ size }) => size);
        assert.deepEqual(await shares(), [90, 0, 0]);

        lab.routeTo(...lab.balancers);
        const spread = await portsAtEach();
        for (const { size } of spread) assert.ok(size > 5, `a balancer got ${size} of 90 flows`);
        assert.deepEqual(await portsAtEach(), spread);

        lab.routeTo(lab.balancers[1]);
        assert.deepEqual(await shares(), [0, 90, 0]);
      });
    });
  }

  const downloads = [
    ['nat', 'ngtcp2'],
    ['dnat', 'nginx'],
    ['l2', 'ngtcp2'],
    ['ipip', 'nginx'],
    ['gue', 'nginx'],
  ] as const;
  for (const [forward, program] of downloads) {
    it(`carries downloads from ${program} by ${forward}, in both families`, async function () {
      const debian = await trixie(this);
      lab = new Lab({ servers: 1, forward });
      const [site, [server]] = [createSite(lab.net), lab.servers];
      const service = (family) => ({
        listen: endpoint(VIP[family], PORT),
        forward,
        servers: [{ address: server.address[family] }],
      });
      lab.configure({ table_size: 65536, services: FAMILIES.map(service) });
      await Promise.all([
        STOCK_SERVERS[program](debian, server, site),
        lab.attachOnce(),
        ['ipip', 'gue'].includes(forward) && lab.decap(),
      ]);
      await Promise.all(FAMILIES.map((family) => debian.curl(lab.client, site, { address: VIP[family] })));
    });
  }
});
