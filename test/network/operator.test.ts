// The commands with which an operator looks into a running balancer. They share one, and never name its interface.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot } from '../../testbed/netns.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import {
  CLIENT4,
  CLIENT6,
  configure,
  openPeers,
  output,
  server,
  service,
  shortHeader,
  startAttach,
  VIP4,
  VIP6,
  type Peers,
} from './status-peers.js';

const KEY = '5a'.repeat(16);
const CID_CONFIGS = [
  { conf_id: 0, sid_len: 2, nonce_len: 6 },
  { conf_id: 1, sid_len: 2, nonce_len: 14, key: KEY },
];
const web = (rest = {}) => service({ cid_configs: CID_CONFIGS, ...rest });

describe('a running balancer', function () {
  this.timeout(120_000);
  let lab: Lab, peers: Peers;
  const connections = async (...filter: string[]) =>
    (await output(lab, 'connections', '--json', ...filter))
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line));

  before(async function () {
    needs(this, ...LAB_TOOLS, 'script');
    lab = new Lab({ servers: 4 });
    peers = openPeers(lab);
    await startAttach(lab, [web()], '--oneshot').succeeded();
  });
  after(() => lab?.net.close());

  it('lists its flows as the servers see them, and filters', async () => {
    const first = await peers.sendTo(1);
    const second = await peers.sendTo(2, udpSocket(lab.client, CLIENT6, 5000), VIP6);
    const [{ idle_ms, ...flow }, ...others] = await connections('--client', '2001:db8:c::/64');
    assert.deepEqual(
      [flow, ...others],
      [
        {
          client: `[${CLIENT6}]:5000`,
          destination: `[${VIP6}]:443`,
          service: 'web',
          server: 'web-2',
          protocol: 'quic',
          nat_port: second.port,
          established: false,
        },
      ],
    );
    assert.ok(idle_ms >= 0 && idle_ms < 120_000);
    const row = `${CLIENT4}:\\d+ +web +web-1 +quic +${first.port} +\\d+ s`;
    assert.match(
      await output(lab, 'connections', '--server', 'web-1'),
      new RegExp(`^CLIENT .*IDLE\\n${row}\\n$`),
    );
  });

  it('counts the connections that a reload would end', async () => {
    await Promise.all([peers.sendTo(1), peers.sendTo(2)]);
    const open = await connections();
    configure(
      lab,
      web({ protocols: ['tcp'], cid_configs: undefined, servers: [server(1, { sid: undefined })] }),
    );
    const { stderr } = await lab.run('reload', '--dry-run');
    configure(lab, web());
    assert.match(
      stderr,
      new RegExp(`end up to ${open.length} connections of service web: "protocols" no longer has quic`),
    );
  });

  it('waits for a drained server until its client falls silent, or fails at the timeout', async () => {
    await peers.sendTo(1);
    const { status, stderr } = await lab.start('drain', 'web-1', '--wait', '--timeout', '100ms').exited;
    assert.equal(status, 1);
    assert.match(stderr, /after 100ms, web-1 still has 1 connection\n/);
    assert.equal(
      await output(lab, 'drain', 'web-1', '--wait', '--idle', '1s'),
      'web: drained web-1\nweb-1 has no connections\n',
    );
  });

  it('traces a CID that `cid decode` takes as it is printed', async () => {
    const trace = lab.start('trace', '--count', '1');
    await trace.line('tracing');
    await peers.client.send(shortHeader('31'), VIP4, 443);
    const [, cid] = /cid (\S+\.\.\.) /.exec((await trace.succeeded()).stdout);
    assert.match(
      await output(lab, 'cid', 'decode', cid, '-c', configure(lab, web())),
      /no server has this server ID in config 1/,
    );
  });

  it('shows an edit that is not loaded, what a reload would change, and what it did', async () => {
    const path = configure(lab, web({ servers: [server(1), server(2, { weight: 3 })] }));
    const change = '~ service web: server web-2: weight 1 -> 3\n';
    assert.equal(
      await output(lab, 'reload', '--dry-run'),
      `${change}eth0 was not reloaded: this is a dry run\n`,
    );
    assert.match(await output(lab, 'status'), /warning +the file has been edited, and not reloaded/);
    assert.equal(await output(lab, 'reload'), `${change}reloaded eth0\n`);
    assert.equal((await lab.status()).config_state, 'loaded');

    writeFileSync(path, '{');
    assert.equal((await lab.status()).config_state, 'invalid');
    const [{ servers, cid_configs }] = JSON.parse(await output(lab, 'config')).services;
    assert.deepEqual([servers[1].weight, cid_configs[1].key], [3, '<hidden>']);
  });

  it('is watched in 80 columns until q', async () => {
    const command = `stty cols 80 rows 40; ${process.execPath} ${projectRoot}dist/cli/main.js status --watch`;
    const watch = lab.balancer.spawn('script', ['-qec', command, '/dev/null']);
    await watch.line('PACKETS/S');
    watch.child.stdin.write('q');
    const lines = (await watch.succeeded()).stdout.replaceAll('\x1b[H\x1b[J', '').split('\r\n');
    assert.deepEqual(
      lines.filter((line) => line.length > 80),
      [],
    );
  });

  it('names a service address on an interface that is not attached', async () => {
    const [{ name }] = lab.net.link({ host: lab.balancer, addresses: [`${VIP4}/32`] }, { host: lab.client });
    lab.balancer.ip(`address del ${VIP4}/24 dev eth0`);
    const [warning] = (await lab.status()).warnings;
    assert.match(warning, new RegExp(`an address of ${name}, which is not attached.*attach eth0 ${name}$`));
  });

  it('is not what `detach` advises to attach elsewhere', async () => {
    const { status, stderr } = await lab.start('detach', 'lo').exited;
    assert.equal(status, 1);
    assert.match(stderr, /nothing to detach\n +There is one on eth0\.\n$/);
  });
});
