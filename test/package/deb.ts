// The .deb on the least that is a Debian. test/guide has it under systemd.
import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fetchDebian } from '../../testbed/debian.js';
import { Process } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import { buildDeb } from './build-deb.js';
import { deadLinks } from './links.js';

const ELF_MACHINES = { amd64: 62, arm64: 183 };
const ELF_MACHINE_OFFSET = 18;

// What the script changes ends with its mount namespace.
const IN_NEW_ROOT = `
  lower=$1 deb=$2 script=$3
  cd "$(dirname "$deb")"
  mount -t tmpfs tmpfs /mnt
  mkdir /mnt/upper /mnt/work /mnt/root
  mount -t overlay -o "lowerdir=$lower,upperdir=/mnt/upper,workdir=/mnt/work" overlay /mnt/root
  mount -t proc proc /mnt/root/proc
  mount --rbind /dev /mnt/root/dev
  cp "$deb" /mnt/root
  exec env -i PATH=/usr/sbin:/usr/bin chroot /mnt/root sh -ec "$script"`;

const run = async (...argv: string[]) => (await new Process(argv).succeeded()).stdout;

describe('the .deb', function () {
  this.timeout(900_000);
  const debs: Record<string, string> = {};
  let folder: string;
  const debFor = async (architecture: string) =>
    (debs[architecture] ??= await buildDeb(folder, architecture));

  before(function () {
    needs(this, 'root', 'dpkg-deb', 'debootstrap');
    folder = mkdtempSync(join(tmpdir(), 'quiclb-deb-'));
  });
  after(() => folder && rmSync(folder, { recursive: true, force: true }));

  for (const [architecture, machine] of Object.entries(ELF_MACHINES)) {
    const length = architecture === 'amd64' ? '' : ' (long)';

    it(`for ${architecture} has that processor's programs, and a manual without dead links${length}`, async () => {
      const root = join(folder, architecture);
      await run('dpkg-deb', '--extract', await debFor(architecture), root);
      const programs = (await run('find', root, '-type', 'f', '-name', '*node')).trim().split('\n');
      assert.deepEqual(
        programs.map((file) => [basename(file), readFileSync(file).readUInt16LE(ELF_MACHINE_OFFSET)]).sort(),
        ['koffi.node', 'node'].map((name) => [name, machine]),
      );
      const joinUnit = readFileSync(join(root, 'usr/lib/systemd/system/quiclb-xdp-join.service'), 'utf8');
      assert.match(joinUnit, /^ExecStart=.*quiclb-xdp join/m);
      assert.doesNotMatch(joinUnit, /^ExecStop/m);
      for (const unit of ['nginx', 'angie', 'openresty']) {
        const dropIn = join(root, `usr/lib/systemd/system/${unit}.service.d/quiclb-xdp-stamp.conf`);
        assert.match(readFileSync(dropIn, 'utf8'), /^ExecStartPost=.*quiclb-xdp stamp/m);
      }
      const fields = await run('dpkg-deb', '--field', await debFor(architecture));
      assert.match(fields, /^Maintainer: \S/m);
      assert.doesNotMatch(fields, /@[A-Z]+@|example\.(com|net|org)/);
      assert.deepEqual(deadLinks(join(root, 'usr/share/doc/quiclb-xdp')), []);
    });

    it(`for ${architecture} gives lintian no error but those that it explains (long)`, async function () {
      needs(this, 'lintian');
      await run('lintian', '--allow-root', '--fail-on', 'error', await debFor(architecture));
    });
  }

  for (const release of [12, 13]) {
    it(`installs in a bare Debian ${release} with only libbpf, runs, and leaves the configuration when purged`, async () => {
      const script = `
        apt-get -qq update
        apt-get -qq install --no-install-recommends /quiclb-xdp_*.deb >/dev/null
        if command -v node cc clang; then exit 1; fi
        cd /etc/quiclb-xdp
        quiclb-xdp init >/dev/null
        quiclb-xdp check >/dev/null
        unshare --net quiclb-xdp status 2>&1 || true
        zgrep -c attach /usr/share/man/man8/quiclb-xdp.8.gz >/dev/null
        apt-get -qq purge quiclb-xdp >/dev/null
        test ! -e /usr/lib/quiclb-xdp
        ls conf.json`;
      const root = await fetchDebian(`bare-${release}`);
      const output = await run(
        'unshare',
        '--mount',
        'sh',
        '-ec',
        IN_NEW_ROOT,
        'sh',
        root,
        await debFor('amd64'),
        script,
      );
      assert.match(output, /^No balancer is attached.*\nconf\.json\n$/s);
    });
  }
});
