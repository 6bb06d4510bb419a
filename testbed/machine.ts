// A new Debian machine in a test host: a cached root that systemd-nspawn boots, and that forgets all it is given.
import { randomBytes } from 'node:crypto';
import { existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Cgroup } from './cgroup.js';
import { fetchDebian } from './debian.js';
import { Process, until, type Host, type Network } from './netns.js';
import { SLOWNESS } from './process.js';

export const MACHINE_TOOLS = ['root', 'ip', 'ethtool', 'debootstrap', 'systemd-nspawn', 'nsenter'];

/** The test network's folder, as each machine sees it. */
export const SHARED = '/mnt';

// `ip netns exec` has made a mount namespace, and left /sys/fs/cgroup empty in it.
const BOOT = `
  lower=$1 scratch=$2 name=$3 namespace=$4 shared=$5
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  mount -t tmpfs tmpfs "$scratch"
  cd "$scratch"
  mkdir upper work root
  mount -t overlay -o "lowerdir=$lower,upperdir=upper,workdir=work" overlay root
  echo "$name" >root/etc/hostname
  echo "127.0.0.1 localhost $name" >root/etc/hosts
  : >root/etc/machine-id
  chroot root useradd --create-home --shell /bin/bash admin
  echo 'admin ALL=(ALL) NOPASSWD: ALL' >root/etc/sudoers.d/admin
  export SYSTEMD_NSPAWN_LOCK=0 SYSTEMD_NSPAWN_API_VFS_WRITABLE=network
  exec systemd-nspawn --boot --directory=root --machine="$name" --register=no --keep-unit \\
    --link-journal=no --resolv-conf=off --console=pipe --network-namespace-path="/run/netns/$namespace" \\
    --capability=CAP_NET_ADMIN,CAP_IPC_LOCK --system-call-filter='bpf pidfd_getfd @memlock' --bind-ro="$shared:${SHARED}"`;

export class Machine {
  private constructor(
    private readonly net: Network,
    readonly host: Host,
    private readonly init: number,
  ) {}

  static async boot(net: Network, host: Host, suite: 'bookworm' | 'trixie'): Promise<Machine> {
    const [root, scratch] = [await fetchDebian(`host-${suite}`), mkdtempSync(join(net.folder, 'root-'))];
    const args = [root, scratch, host.name, host.namespace, net.folder];
    const nspawn = new Cgroup(host).spawn('sh', ['-ec', BOOT, 'sh', ...args]);
    const findInit = (): number | undefined => {
      if (!nspawn.running) throw new Error(`${host.name} did not boot: ${nspawn.stdout}${nspawn.stderr}`);
      const children = readFileSync(`/proc/${nspawn.pid}/task/${nspawn.pid}/children`, 'utf8').match(/\d+/g);
      return children?.map(Number).find(listensAsSystemd);
    };
    const machine = new Machine(net, host, await until(`${host.name} to boot`, findInit, 60_000 * SLOWNESS));
    // Some units fail in a container, and the status then says so.
    await machine.spawn('sudo systemctl is-system-running --wait').exited;
    return machine;
  }

  /** Starts a script in the home folder of a user who has sudo. It stops at the first command that fails. */
  spawn(script: string): Process {
    const enter = ['--target', `${this.init}`, '--mount', '--uts', '--ipc', '--pid', '--cgroup'];
    const login = ['runuser', '--login', 'admin', '--command', `set -eo pipefail\n${script}`];
    return this.host.spawn('nsenter', [...enter, '/usr/bin/env', '-i', 'PATH=/usr/sbin:/usr/bin', ...login]);
  }

  /** Returns both streams of the script's output, and rejects unless it succeeds. */
  async run(script: string): Promise<string> {
    const { status, stdout, stderr } = await this.spawn(`exec 2>&1 </dev/null\n${script}`).exited;
    if (status === 0) return stdout;
    const journal = await this.spawn('sudo journalctl --no-pager --lines 40').exited;
    throw new Error(`On ${this.host.name}, this failed:\n${script}\n${stdout}${stderr}\n${journal.stdout}`);
  }

  async write(path: string, content: string | Uint8Array): Promise<void> {
    const name = randomBytes(6).toString('hex');
    this.net.file(name, content);
    await this.run(`sudo install -D -m 644 ${SHARED}/${name} ${path}`);
  }

  /** Where one of the machine's files is, as seen from outside it. */
  outsidePath(path: string): string {
    return `/proc/${this.init}/root${path}`;
  }

  /** Nothing says goodbye: the link goes first. */
  cutPower(): void {
    this.host.ip('link set eth0 down');
    process.kill(this.init, 'SIGKILL');
  }
}

function listensAsSystemd(pid: number): boolean {
  try {
    return (
      readFileSync(`/proc/${pid}/comm`, 'utf8') === 'systemd\n' &&
      existsSync(`/proc/${pid}/root/run/systemd/private`)
    );
  } catch {
    return false; // it has ended meanwhile
  }
}
