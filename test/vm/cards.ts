// Real drivers, on the cards that QEMU emulates. `scripts/long-run.sh vm-cards` runs it.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { capture } from '../../testbed/capture.js';
import { Network, projectRoot, until, type Host } from '../../testbed/netns.js';
import { listening } from '../../testbed/peers.js';
import { plugCard } from '../support/cards.js';
import { attachOnce, packetFor, roundTrip } from '../support/datagrams.js';
import { needsVm } from '../support/needs.js';
import { trixie, type Trixie } from '../support/trixie.js';
import { udpSocket } from '../support/udp.js';

const ROLE = `${projectRoot}scripts/lab/role.sh`;
const RETRY_PACKETS = 'udp src port 443 and udp[8] & 0xb0 = 0xb0';

const linkOf = (host: Host, name: string) =>
  JSON.parse(host.exec('ip', '-j', '-s', '-s', 'link', 'show', name))[0];
const carrierOn = (host: Host, name: string) =>
  until(`carrier on ${name}`, () => linkOf(host, name).operstate === 'UP');

/** Two igb as the ports of `eth0`. */
function plugBond(host: Host) {
  execFileSync('modprobe', ['bonding']);
  host.onRemove(() => host.ip('link delete eth0'));
  host.ip('link add eth0 type bond mode active-backup miimon 100');
  for (const name of ['port0', 'port1']) {
    plugCard(host, [], name, 'igb');
    host.ip(`link set ${name} down`, `link set ${name} master eth0`);
  }
  host.ip('link set eth0 up');
  return { mac: linkOf(host, 'eth0').address };
}

describe('real drivers', () => {
  let net: Network, own: Network, debian: Trixie, client: ReturnType<typeof plugCard>;

  before(async function () {
    needsVm(this);
    debian = await trixie(this);
    net = new Network();
    client = plugCard(net.host('client'), ['192.0.2.2/24']);
    mkdirSync('/tmp/quiclb-lab', { recursive: true });
    const starting = [21, 22].map((number) => {
      writeFileSync(`/tmp/quiclb-lab/192.0.2.${number}.key`, randomBytes(32), { mode: 0o600 });
      const { host } = plugCard(net.host(`server-${number}`));
      return listening(host, debian.spawn(host, 'bash', [ROLE, 'server', `${number}`, 'eth0']), 443);
    });
    await Promise.all(starting);
  });
  after(() => net?.close());
  beforeEach(() => void (own = new Network()));
  afterEach(() => own?.close());

  it('reset two igb once, and forward between them at once, although a vmxnet3 falls back', async () => {
    const balancer = own.host('balancer');
    balancer.sysctl({ 'net.ipv4.conf.all.arp_ignore': 1 });
    plugCard(balancer, ['192.0.2.10/24'], 'first', 'igb');
    plugCard(balancer, ['198.51.100.10/24'], 'second', 'igb');
    plugCard(balancer, [], 'third', 'vmxnet3');
    balancer.ip('link set third mtu 9000');
    const server = plugCard(own.host('server'), ['198.51.100.21/24']).host;
    for (const name of ['first', 'second', 'third']) await carrierOn(balancer, name);
    const carrierChanges = () =>
      ['first', 'second'].map((name) => linkOf(balancer, name).stats64.tx.carrier_changes);
    const before = carrierChanges();

    const services = [{ listen: '192.0.2.10:443', health: false, servers: [{ address: '198.51.100.21' }] }];
    const conf = own.file('conf.json', { table_size: 65536, services });
    const { stdout, stderr } = await attachOnce(balancer, conf, 'first', 'second', 'third');
    const sockets = [udpSocket(client.host, '192.0.2.2'), udpSocket(server, '198.51.100.21', 443)];
    await roundTrip(sockets[0], { address: '192.0.2.10', port: 443 }, sockets[1], packetFor(0));

    assert.match(stdout, /first in native mode, second in native mode, third in generic mode/);
    assert.deepEqual(
      carrierChanges(),
      before.map((count) => count + 2),
    );
    assert.match(stderr, /first may lose its link/);
    assert.match(stderr, /ethtool -N second rx-flow-hash udp4 sdfn/);
    assert.doesNotMatch(stderr, /cable|not known to redirect|dropped for now/);
  });

  for (const [driver, mode] of [
    ['igb', 'native'],
    ['vmxnet3', 'native'],
    ['e1000e', 'generic'],
    ['bond', 'native'],
  ]) {
    it(`carry curl's downloads from nginx, Retry on: ${driver} in ${mode} mode`, async () => {
      const host = own.host('balancer');
      const { mac } = driver === 'bond' ? plugBond(host) : plugCard(host, [], 'eth0', driver);
      await carrierOn(host, 'eth0');
      await host.spawn('bash', [ROLE, 'balancer', '10', 'eth0']).line(`attached to eth0 in ${mode} mode`);
      client.host.ip('neighbour flush dev eth0');

      const retries = await capture(client, RETRY_PACKETS);
      const { stdout } = await debian.spawn(client.host, 'bash', [ROLE, 'client', '2', 'eth0']).succeeded();
      assert.match(stdout, /^(Downloaded the file intact from 192\.0\.2\.2[12]\n){4}$/);
      const senders = (await retries.waitFor(4)).map((frame) => frame.toString('hex', 6, 12));
      assert.deepEqual(new Set(senders), new Set([mac.replaceAll(':', '')]));
      await retries.stop();
    });
  }
});
