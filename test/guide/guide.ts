// Follows docs/guide.md as written on new machines, and then tries what it promises.
import assert from 'node:assert/strict';
import { basename, join } from 'node:path';
import { MACHINE_TOOLS, SHARED, type Machine } from '../../testbed/machine.js';
import { Network, until } from '../../testbed/netns.js';
import { buildDeb } from '../package/build-deb.js';
import { needs } from '../support/needs.js';
import { follow, stepsOf, titleOf } from './blocks.js';
import { downloadDuring, downloadMigrating, offerDownload } from './downloads.js';
import { bootSite } from './site.js';

const MIGRATIONS = 20;
const REQUESTS_AFTER_UPGRADE = 20;

describe('the guide', function () {
  this.timeout(900_000);
  this.bail(true);
  let net: Network, site: Record<string, Machine>;

  const hasAddress = (name: string) => site[name].host.ip('address show eth0').includes('192.0.2.10/');
  const holder = () => {
    const holders = ['lb-1', 'lb-2'].filter(hasAddress);
    return holders.length === 1 && holders[0];
  };
  const other = (name: string) => (name === 'lb-1' ? 'lb-2' : 'lb-1');
  const keepalived = (name: string, verb: string) => site[name].run(`sudo systemctl ${verb} keepalived`);

  before(async function () {
    needs(this, ...MACHINE_TOOLS, 'openssl');
    net = new Network();
    site = await bootSite(net, await buildDeb(join(net.folder, 'first')));
  });
  after(() => net?.close());

  for (const step of stepsOf('guide')) it(titleOf(step), () => follow(site, step));

  describe('leaves a site that', () => {
    before(() => offerDownload(net, [site['web-1'], site['web-2']]));

    it("shows its servers the client's address", async () => {
      assert.match(
        await site.client.run('curl -sS --http3-only https://www.example.com/hello'),
        / 198\.51\.100\.2 /,
      );
    });

    it(`keeps ${MIGRATIONS} downloads that migrate`, () => downloadMigrating(site.client, MIGRATIONS));

    it('keeps downloads when a balancer is taken out', async () => {
      const first = await until('one balancer to hold the address', holder);
      await downloadDuring(site.client, async () => {
        await keepalived(first, 'stop');
        await until('the address to move', () => holder() === other(first));
      });
      await keepalived(first, 'start');
    });

    it('keeps downloads and its files through an upgrade of every host', async () => {
      const deb = await buildDeb(join(net.folder, 'next'), 'amd64', '+next');
      const onBalancers = (script: string) =>
        Promise.all(['lb-1', 'lb-2'].map((name) => site[name].run(script)));
      const files = () => onBalancers('sudo sh -c "sha256sum /etc/quiclb-xdp/* /etc/default/quiclb-xdp"');
      const agents = () =>
        onBalancers('systemctl is-active quiclb-xdp@eth0; systemctl show -p MainPID quiclb-xdp@eth0');
      const before = { files: await files(), agents: await agents() };
      await downloadDuring(site.client, async () => {
        for (const name of ['lb-1', 'lb-2', 'web-1', 'web-2'])
          await site[name].run(`sudo apt-get install -y ${SHARED}/next/${basename(deb)}`);
      });
      assert.deepEqual(await files(), before.files);
      (await agents()).forEach((agent, index) => assert.notEqual(agent, before.agents[index]));
      await onBalancers('sudo quiclb-xdp doctor');
    });

    it('takes new connections straight after that', () =>
      site.client.run(`
        for n in $(seq ${REQUESTS_AFTER_UPGRADE}); do
          gtlsclient -q --exit-on-all-streams-close --download . 192.0.2.10 443 https://www.example.com/hello
          grep -q Hello hello
          rm hello
        done`));

    it('keeps downloads when a balancer loses power', async () => {
      const first = await until('one balancer to hold the address', holder);
      await downloadDuring(site.client, async () => {
        site[first].cutPower();
        await until('the address to move', () => hasAddress(other(first)));
      });
      delete site[first];
    });

    it('still forwards once the package is removed, which says so', async () => {
      const remove = (machine: Machine) =>
        machine.run('sudo apt-get purge -y quiclb-xdp; ls /etc/quiclb-xdp/conf.json');
      assert.match(await remove(site['lb-1'] ?? site['lb-2']), /still attached.*\s+the balancer on eth0/);
      assert.match(await remove(site['web-1']), /still attached.*\s+join on eth0/);
      assert.match(
        await site.client.run('curl -sS --http3-only https://www.example.com/hello'),
        /^Hello.* HTTP\/3/,
      );
    });
  });
});
