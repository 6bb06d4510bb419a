// nginx with its own processes, mounts, cgroup root and network, as a container has. `stamp` runs outside.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { Cgroup } from '../../testbed/cgroup.js';
import { Network, Process, projectRoot } from '../../testbed/netns.js';
import { createSite, download, PEER_TOOLS } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

const ADDRESS = '192.0.2.21';

class Container extends Cgroup {
  override spawn(command: string, args: string[] = []): Process {
    return super.spawn('unshare', ['--pid', '--cgroup', '--fork', '--mount-proc', command, ...args]);
  }
}

describe('stamp, for nginx in a container (long)', function () {
  let net: Network;
  after(() => net?.close());

  it('works from the host by the recipe of the manual, and holds across a reload', async function () {
    needs(this, ...PEER_TOOLS, 'unshare', 'nsenter');
    const debian = await trixie(this);
    net = new Network();
    const [host, site] = [net.host('web'), createSite(net, 1000)];
    host.ip(`address add ${ADDRESS}/32 dev lo`);
    const cgroup = new Container(host);
    const settings = { address: '0.0.0.0', workers: 4, main: 'quic_bpf on;', cgroup, isForked: true };
    const nginx = await debian.startNginx(host, site, settings);
    await nginx.line('start worker process ', { count: 4 });
    const master = Number(readFileSync(`/proc/${nginx.pid}/task/${nginx.pid}/children`, 'utf8'));
    // `stamp` finds the cgroup by itself, and must never find one of the machine's.
    assert.ok(readFileSync(`/proc/${master}/cgroup`, 'utf8').includes(`0::${cgroup.name}\n`));

    const file = net.secretFile('conf.json', {
      services: [
        {
          listen: '192.0.2.10:443',
          cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 5, key: randomBytes(16).toString('hex') }],
          servers: [{ name: 'web-1', address: '198.51.100.21:8443', sid: '0001' }],
        },
      ],
    });
    const stamp = async (...args: string[]) => {
      const command = [process.execPath, `${projectRoot}dist/cli/main.js`, 'stamp', ...args];
      const recipe = ['nsenter', '--target', String(master), '--net', ...command];
      return (await new Process(recipe).succeeded()).stdout;
    };
    assert.match(await stamp('-c', file, '--server', 'web-1', '--listen', ':443'), /stamping 4 sockets/);

    process.kill(master, 'SIGHUP');
    await nginx.line('start worker process ', { count: 8 });
    await nginx.line('exited with code 0', { count: 4 });
    const args = ['--change-local-addr=100ms', '--delay-stream=200ms'];
    await Promise.all(Array.from({ length: 6 }, () => download(host, site, { address: ADDRESS, args })));
    assert.match(await stamp('--status', '--json'), /"by_cid": ?[1-9]/);
  });
});
