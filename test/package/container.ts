// Builds the image on a bootstrapped root, and runs it by the Compose file. `scripts/long-run.sh packages` runs it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { Cgroup } from '../../testbed/cgroup.js';
import { fetchDebian } from '../../testbed/debian.js';
import { cli, Network, Process, projectRoot } from '../../testbed/netns.js';
import { createSite, PEER_TOOLS } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie, type Trixie } from '../support/trixie.js';
import { buildDeb } from './build-deb.js';

const FOLDER = `${projectRoot}packaging/container`;
const SERVICE = {
  listen: '192.0.2.10:443',
  retry: { mode: 'active', token_format: 'nginx' },
  servers: [{ address: '192.0.2.21:443', host_key_file: 'host.key' }],
};

// Runs each line of its input, since podman's commands must share the mount namespace that `ip netns exec` made.
const SHELL = `
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  mount -t tmpfs tmpfs /run
  mkdir /run/quiclb-xdp
  compose() { /usr/bin/python3 "$COMPOSE/usr/lib/python3/dist-packages/podman_compose.py" --in-pod=false --file "${FOLDER}/compose.yaml" --podman-run-args="--cgroup-parent=$PARENT" "$@"; }
  while read -r line; do eval "$line" </dev/null; echo "status $?"; done`;

/** Settings that keep podman out of the machine's own images, containers and network. */
function privatePodman(net: Network): NodeJS.ProcessEnv {
  const folder = (name: string) => JSON.stringify(join(net.folder, name));
  const storage = ['[storage]', 'driver="vfs"', `graphroot=${folder('graph')}`, `runroot=${folder('run')}`];
  const containers = ['[containers]', 'log_driver="k8s-file"', 'pids_limit=0', 'default_ulimits=[]'];
  const engine = [
    '[engine]',
    'cgroup_manager="cgroupfs"',
    'events_logger="none"',
    `tmp_dir=${folder('tmp')}`,
  ];
  return {
    CONTAINERS_STORAGE_CONF: net.file('storage.conf', storage.join('\n')),
    CONTAINERS_CONF: net.file('containers.conf', [...containers, ...engine].join('\n')),
    BUILDAH_ISOLATION: 'chroot',
    ENGINE: 'podman',
  };
}

describe('the container image', function () {
  this.timeout(900_000);
  let net: Network, debian: Trixie, env: NodeJS.ProcessEnv;

  before(async function () {
    needs(this, ...PEER_TOOLS, 'podman', 'podman-compose', 'runc');
    debian = await trixie(this);
    net = new Network();
    env = privatePodman(net);
    const deb = await buildDeb(net.folder);
    await new Process(['bash', `${FOLDER}/build.sh`, '--bootstrap', '--deb', deb], { env }).succeeded();
  });
  after(() => net?.close());

  it('carries a download by way of Retry, forwards on when it is stopped, and detaches', async () => {
    const lan = net.bridge('lan');
    const plug = (name: string, last: number) => lan.connect(net.host(name), [`192.0.2.${last}/24`]).host;
    const [client, balancer, server] = [plug('client', 2), plug('balancer', 10), plug('server', 21)];
    const [site, key] = [createSite(net, 8 << 20), net.file('etc/host.key', randomBytes(32))];
    await debian.startNginx(server, site, { address: '192.0.2.21', server: `quic_host_key ${key};` });
    net.file('etc/conf.json', { services: [SERVICE] });

    const shell = balancer.spawn('sh', ['-c', SHELL], {
      env: {
        ...env,
        CONFIG: dirname(key),
        COMPOSE: await fetchDebian('podman-compose'),
        PARENT: new Cgroup(balancer).name,
      },
    });
    let count = 0;
    const run = async (line: string) => {
      shell.child.stdin.write(`${line}\n`);
      const status = await shell.line(/^status \d+$/, { count: ++count, timeoutMs: 120_000 });
      assert.equal(status, 'status 0', shell.stdout + shell.stderr);
    };

    await run('compose up -d && podman top --latest >/dev/null');
    await run('until podman logs --latest | grep "^attached to eth0 in native"; do sleep 0.2; done');
    await debian.curl(client, site, { address: '192.0.2.10' });
    await run('podman exec --latest quiclb-xdp reload');
    assert.match((await cli(balancer, 'status', '--json').succeeded()).stdout, /"retry_sent": ?[1-9]/);

    await run('compose down');
    await debian.curl(client, site, { address: '192.0.2.10' });
    await run('compose run --rm balancer detach eth0');
    assert.doesNotMatch(balancer.ip('link show eth0'), /xdp/);
  });
});
