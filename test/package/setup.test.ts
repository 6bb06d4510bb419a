// scripts/setup.sh, in a mount namespace whose /etc and /usr/sbin are scratch folders, with a stand-in for apt-get.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { projectRoot } from '../../testbed/project.js';
import { inScratchFolder } from '../config/helpers.js';
import { needs } from '../support/needs.js';

const WANTED = 'systemd/system/multi-user.target.wants';
const LINKS = [
  `${WANTED}/web.service`,
  'systemd/system/sockets.target.wants/web.socket',
  'systemd/system/timers.target.wants/web.timer',
  'systemd/user/default.target.wants/web.service',
  'rc2.d/S01web',
];
const ALLOWS_ALL = '#!/bin/sh\nexit 0\n';

const program = (path: string, text: string) => writeFileSync(path, text, { mode: 0o755 });

describe('scripts/setup.sh', () => {
  inScratchFolder();

  for (const [name, status] of Object.entries({ succeeds: 0, fails: 100 })) {
    it(`starts and enables nothing, and leaves the host's own settings, when apt-get ${name}`, function () {
      needs(this, 'root', 'unshare');
      for (const folder of ['bin', 'sbin', `etc/${WANTED}`]) mkdirSync(folder, { recursive: true });
      symlinkSync('/lib/unit', `etc/${WANTED}/ssh.service`);
      program('sbin/policy-rc.d', ALLOWS_ALL);
      program('bin/dpkg-query', '#!/bin/sh\n');
      program('bin/systemctl', '#!/bin/sh\nexit 127\n');
      program(
        'bin/apt-get',
        `#!/bin/sh
        case "$*" in *update) exit ;; esac
        for link in ${LINKS.join(' ')}; do mkdir -p /etc/$(dirname $link) && ln -s /lib/unit /etc/$link; done
        /usr/sbin/policy-rc.d web start; echo $? >verdict
        exit ${status}`,
      );

      const script =
        'mount --bind etc /etc && mount --bind sbin /usr/sbin && PATH=$PWD/bin:$PATH bash "$0" run';
      const run = spawnSync('unshare', ['--mount', 'sh', '-c', script, `${projectRoot}scripts/setup.sh`]);
      assert.equal(run.status, status, String(run.stderr));
      const links = readdirSync('etc', { recursive: true, withFileTypes: true }).filter((each) =>
        each.isSymbolicLink(),
      );
      assert.deepEqual(
        links.map((each) => each.name),
        ['ssh.service'],
      );
      assert.equal(readFileSync('verdict', 'utf8'), '101\n');
      assert.deepEqual(
        [readdirSync('sbin'), readFileSync('sbin/policy-rc.d', 'utf8')],
        [['policy-rc.d'], ALLOWS_ALL],
      );
    });
  }
});
