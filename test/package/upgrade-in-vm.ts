// The .deb under systemd and an old kernel. `scripts/long-run.sh vm-upgrade` builds the two packages and runs it.
import assert from 'node:assert/strict';
import { chmodSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Machine, SHARED } from '../../testbed/machine.js';
import { Network, projectRoot } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { slowDownload } from '../guide/downloads.js';
import { plugCard } from '../support/cards.js';
import { needsVm } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

const PACKAGES = `${projectRoot}.cache/packages`;

describe('the .deb, in the VM', function () {
  this.timeout(0);
  let net: Network;
  after(() => net?.close());

  it('is upgraded during a download, which arrives whole', async function () {
    needsVm(this);
    const debian = await trixie(this);
    this.timeout(0);
    net = new Network();
    chmodSync(net.folder, 0o755);
    for (const name of ['first', 'next']) {
      const [file] = readdirSync(join(PACKAGES, name));
      net.file(`${name}.deb`, readFileSync(join(PACKAGES, name, file)));
    }
    const plug = (name: string, last: number) => plugCard(net.host(name), [`192.0.2.${last}/24`]).host;
    const [client, server, site] = [plug('client', 2), plug('server', 21), createSite(net, 24 << 20)];
    const [balancer, nginx] = await Promise.all([
      Machine.boot(net, plug('balancer', 10), 'bookworm'),
      debian.startNginx(server, site, { address: '192.0.2.21' }),
    ]);

    const conf = JSON.stringify({
      table_size: 65536,
      services: [{ listen: '192.0.2.10:443', servers: [{ address: '192.0.2.21' }] }],
    });
    await balancer.run(`sudo dpkg --install ${SHARED}/first.deb`);
    await balancer.write('/etc/quiclb-xdp/conf.json', conf);
    // An emulated CPU takes minutes over what systemd allows 90 s for.
    await balancer.write(
      '/etc/systemd/system/quiclb-xdp@.service.d/slow.conf',
      '[Service]\nTimeoutSec=900\n',
    );
    await balancer.run('sudo systemctl enable --now quiclb-xdp@eth0');
    const agent = () =>
      balancer.run('systemctl is-active quiclb-xdp@eth0; systemctl show -p MainPID quiclb-xdp@eth0');
    const before = await agent();

    const request = `--http3-only --noproxy '*' --cacert ${site.certFile} --connect-to ::192.0.2.10: https://example.com${site.path}`;
    const download = debian.spawn(client, 'bash', [
      '-c',
      slowDownload(`curl -fsS ${request}`, site.root + site.path),
    ]);
    await download.line('begun');
    await balancer.run(`sudo dpkg --install ${SHARED}/next.deb`);
    assert.notEqual(await agent(), before);
    assert.equal(nginx.accessLog(), '', 'the download was over too soon');
    download.child.stdin.end();
    await download.succeeded();
    assert.equal(await balancer.run('cat /etc/quiclb-xdp/conf.json'), conf);
  });
});
