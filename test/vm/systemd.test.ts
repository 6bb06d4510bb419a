// The unit under a real systemd, which is the first process of a namespace in the VM.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { Process, projectRoot, until } from '../../testbed/netns.js';
import {
  configure,
  get,
  METRICS,
  openPeers,
  service,
  TOKEN_KEY,
  VIP4,
  type Peers,
} from '../network/status-peers.js';
import { needs, needsVm } from '../support/needs.js';

const UNIT = 'quiclb-xdp@eth0';
const BOOT = `
  mount -t tmpfs tmpfs /run
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  exec /lib/systemd/systemd --system --unit=basic.target`;

describe('the systemd unit, under systemd', function () {
  this.timeout(900_000);
  let lab: Lab, peers: Peers, log: string, pid: string;

  const inside = (...argv: string[]) =>
    new Process(['nsenter', '--target', pid, '--mount', '--pid', '--net', ...argv]).exited;
  const logged = () => (existsSync(log) ? readFileSync(log, 'utf8') : '');
  async function systemctl(...args: string[]): Promise<string> {
    const { status, stdout, stderr } = await inside('systemctl', ...args, UNIT);
    assert.equal(status, 0, stdout + stderr + logged());
    return stdout.trim();
  }

  before(async function () {
    needsVm(this);
    execFileSync('modprobe', ['tun']);
    needs(this, ...LAB_TOOLS, '/lib/systemd/systemd', 'unshare', 'nsenter');
    lab = new Lab({ servers: 4 });
    peers = openPeers(lab);
    log = join(lab.net.folder, 'log');

    const bin = join(lab.net.folder, 'bin');
    mkdirSync(bin);
    writeFileSync(
      join(bin, 'quiclb-xdp'),
      `#!/bin/sh\nexec "${process.execPath}" "${projectRoot}dist/cli/main.js" "$@"\n`,
      { mode: 0o755 },
    );
    const units = dirname(lab.net.file('units/basic.target', '[Unit]\nDefaultDependencies=no\n'));
    copyFileSync(join(units, 'basic.target'), join(units, 'sysinit.target'));
    copyFileSync(`${projectRoot}systemd/quiclb-xdp@.service`, join(units, 'quiclb-xdp@.service'));
    const settings = [
      `Environment="PATH=${bin}:/usr/bin" "OPTIONS=--metrics ${METRICS} --mode generic"`,
      `WorkingDirectory=${lab.net.folder}`,
      `StandardOutput=append:${log}`,
      'TimeoutSec=600',
    ];
    lab.net.file('units/quiclb-xdp@.service.d/test.conf', ['[Service]', ...settings].join('\n'));

    const unshare = lab.balancer.spawn(
      'unshare',
      ['--pid', '--kill-child', '--mount-proc', 'sh', '-ec', BOOT],
      {
        env: { container: 'test', SYSTEMD_UNIT_PATH: units },
      },
    );
    const children = `/proc/${unshare.pid}/task/${unshare.pid}/children`;
    pid = await until('systemd to start', () => readFileSync(children, 'utf8').trim());
    await until(
      () => `systemd to listen: ${unshare.stderr}`,
      () => existsSync(`/proc/${pid}/root/run/systemd/private`),
    );
  });

  after(() => lab?.net.close());

  it('is ready with Retry and a server on this host, reloads, and forwards on when stopped', async () => {
    const write = (idle_timeout) =>
      configure(lab, service({ idle_timeout, retry: { mode: 'active', keys: [TOKEN_KEY] } }), {
        listen: `${VIP4}:444`,
        servers: [{ address: '127.0.0.1:8443' }],
      });
    write('10m');
    await systemctl('start');
    assert.match(await systemctl('show', '--value', '-p', 'StatusText'), /^attached to .*eth0/);
    await peers.drawRetry();
    assert.equal(lab.balancer.exec('cat', '/proc/sys/net/ipv4/conf/lo/accept_local').trim(), '1');
    const { port } = await peers.sendTo(1);

    write('11m');
    await systemctl('reload');
    assert.match((await get(lab, '/metrics')).body, /^quiclb_generation [2-9]$/m);
    assert.doesNotMatch(logged(), /error|cannot (?!check them)/i);

    lab.net.file('conf.json', '{');
    assert.notEqual((await inside('systemctl', 'reload', UNIT)).status, 0);
    assert.equal(await systemctl('is-active'), 'active');

    await systemctl('stop');
    assert.equal(await systemctl('show', '--value', '-p', 'Result'), 'success');
    assert.equal((await peers.sendTo(1)).port, port);
  });
});
