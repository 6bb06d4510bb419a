// What the unit asks of the program, without systemd.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { check, close, libc, socket } from '../../src/kernel/libc.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot, until } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import {
  configure,
  get,
  METRICS,
  openPeers,
  server,
  service,
  TOKEN_KEY,
  VIP4,
  type Peers,
} from './status-peers.js';

const UNIT = join(projectRoot, 'systemd/quiclb-xdp@.service');
const JOIN_UNIT = join(projectRoot, 'systemd/quiclb-xdp-join.service');
const setting = (name: string): string =>
  new RegExp(`^${name}=(.*)`, 'm').exec(readFileSync(UNIT, 'utf8'))[1];
const CAPABILITIES = setting('CapabilityBoundingSet').split(' ');
const [AF_UNIX, SOCK_DGRAM, MSG_DONTWAIT] = [1, 2, 0x40];

describe('the systemd unit', function () {
  this.timeout(120_000);

  it('passes systemd-analyze verify without a remark', function () {
    needs(this, 'systemd-analyze');
    const { status, stderr } = spawnSync('systemd-analyze', ['verify', '--man=no', UNIT, JOIN_UNIT], {
      encoding: 'utf8',
    });
    assert.doesNotMatch(stderr, /quiclb/);
    assert.equal(status, 0);
  });

  describe('with only its capabilities', function () {
    let lab: Lab, peers: Peers;

    beforeEach(function () {
      needs(this, ...LAB_TOOLS, 'setpriv');
      lab = new Lab({ servers: 4 });
      peers = openPeers(lab);
      configure(
        lab,
        service({ retry: { mode: 'active', keys: [TOKEN_KEY] } }),
        { name: 'local', listen: `${VIP4}:444`, health: false, servers: [{ address: '127.0.0.1:8443' }] },
        service({ name: 'checked', listen: `${VIP4}:445`, health: true, servers: [server(4)] }),
      );
    });

    afterEach(() => lab?.net.close());

    function start(command: 'ExecStart' | 'ExecReload', { capabilities = CAPABILITIES, env = {} } = {}) {
      const line = setting(command).replace('%i', 'eth0').replace('$OPTIONS', `--metrics ${METRICS}`);
      const bounds = ['-all', ...capabilities.map((name) => name.replace('CAP_', '+').toLowerCase())].join();
      const argv = [
        // As in a container that cannot raise the limit of locked memory.
        ...['prlimit', '--memlock=0'],
        ...['setpriv', '--no-new-privs', '--inh-caps=-all', `--bounding-set=${bounds}`],
        ...[process.execPath, `${projectRoot}dist/cli/main.js`, ...line.split(' ').slice(2)],
      ];
      return lab.balancer.spawn(argv[0], argv.slice(1), { cwd: lab.net.folder, env });
    }

    function notifications(path: string): () => Promise<string> {
      const fd = lab.balancer.enter(() => socket(AF_UNIX, SOCK_DGRAM, 0));
      lab.balancer.onRemove(() => close(fd));
      const address = Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path.replace('@', '\0'))]);
      check(libc.bind(fd, address, address.length), 'bind');
      const data = Buffer.alloc(4096);
      return () =>
        until('a notification', () =>
          data.toString('utf8', 0, Math.max(0, libc.recv(fd, data, data.length, MSG_DONTWAIT))),
        );
    }

    it('reports readiness, runs every part, reloads, and restarts with its flows', async () => {
      const path = join(lab.net.folder, 'notify');
      const ready = notifications(path);
      const agent = start('ExecStart', { env: { NOTIFY_SOCKET: path } });
      assert.match(await ready(), /^READY=1\nSTATUS=attached to .*eth0 in native mode/);
      await peers.drawRetry();
      const { port } = await peers.sendTo(1);
      const local = udpSocket(lab.balancer, '127.0.0.1', 8443);
      await peers.client.send('for this host', VIP4, 444);
      await local.receive();
      await peers.servers[3].receive();

      assert.match((await start('ExecReload').succeeded()).stdout, /nothing has changed/);
      const { status, stderr } = await agent.stop();
      assert.equal(status, 0);
      assert.doesNotMatch(stderr, /error/);
      assert.equal((await peers.sendTo(1)).port, port);

      const readyAgain = notifications('@notify');
      start('ExecStart', { env: { NOTIFY_SOCKET: '@notify' } });
      await readyAgain();
      assert.equal((await peers.sendTo(1)).port, port);
      assert.match((await get(lab, '/metrics')).body, /^quiclb_server_packets_total.*"web-1"} 3$/m);
    });

    it('feeds the watchdog, also while it stands by', async () => {
      assert.equal(setting('WatchdogSec'), '30');
      const next = notifications('@notify');
      start('ExecStart', { env: { NOTIFY_SOCKET: '@notify', WATCHDOG_USEC: '5000000' } });
      const hears = (text: string) => until(text, async () => (await next()).includes(text));
      await hears('READY=1');
      await hears('WATCHDOG=1');
      lab.start('attach', 'eth0', '-c', join(lab.net.folder, 'conf.json'));
      await hears('standing by');
      await hears('WATCHDOG=1');
    });

    it('stands by while an agent runs by hand, and resumes when that is killed', async () => {
      const ready = notifications('@notify');
      const unit = start('ExecStart', { env: { NOTIFY_SOCKET: '@notify' } });
      await ready();
      const byHand = lab.start('attach', 'eth0', '-c', join(lab.net.folder, 'conf.json'));
      await byHand.line('taking over from a running agent');
      assert.match(await ready(), /STATUS=standing by/);

      await byHand.stop('SIGKILL');
      assert.match(await ready(), /STATUS=attached/);
      await peers.drawRetry();
      assert.equal((await get(lab, '/metrics')).status, 200);
      assert.equal((await unit.stop()).status, 0);
    });

    for (const missing of CAPABILITIES) {
      it(`needs ${missing}, and says so`, async () => {
        await start('ExecStart', { capabilities: CAPABILITIES.filter((name) => name !== missing) }).line(
          missing,
        );
      });
    }
  });
});
