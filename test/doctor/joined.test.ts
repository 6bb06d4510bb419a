// `doctor` on a site of joined servers behind a source check: sound, and then with one fault at a time on web-2.
import assert from 'node:assert/strict';
import { endpoint } from '../../testbed/addresses.js';
import { filter, filterLink } from '../../testbed/filters.js';
import { LAB_TOOLS, type Member } from '../../testbed/lab.js';
import { cli } from '../../testbed/netns.js';
import { PEER_TOOLS } from '../../testbed/peers.js';
import { JoinedLab, KEY, SERVER_PORT } from '../network/joined.js';
import { needs } from '../support/needs.js';
import { doctor } from './sound-site.js';

describe('doctor, with joined servers', function () {
  this.timeout(120_000);
  let lab: JoinedLab, victim: Member;
  let mend: (() => unknown) | undefined;

  before(async function () {
    needs(this, ...LAB_TOOLS, ...PEER_TOOLS, 'nft');
    lab = await new JoinedLab({ ngtcp2: true }).begin();
    victim = lab.servers[1];
  });
  afterEach(async () => {
    await mend?.();
    mend = undefined;
  });
  after(() => lab?.net.close());

  async function passes() {
    const { status, checks } = await doctor(lab);
    const ofServers = checks.filter(({ server }) => server !== null);
    assert.deepEqual(
      ofServers.filter(({ result, check }) => result !== 'ok' && check !== 'cid'),
      [],
    );
    assert.equal(status, 0);
    const made = ofServers.filter(({ server }) => server === 'web-2').map(({ check }) => check);
    assert.deepEqual([...new Set(made)], ['tunnel', 'handshake', 'size', 'cid', 'tcp']);
  }

  async function names(causes: string[], says: RegExp) {
    const { status, checks } = await doctor(lab);
    const failures = checks.filter(({ result }) => result === 'fail');
    assert.deepEqual(
      [...new Set(failures.map(({ server, cause }) => `${server}: ${cause}`))],
      causes.map((cause) => `web-2: ${cause}`),
      JSON.stringify(failures, null, 1),
    );
    assert.match(`${failures[0].message}\n${failures[0].remedy}`, says);
    assert.equal(status, 1);
  }

  const rejoin = () => lab.join([victim]);

  it('passes a sound site, and leaves no connection that a drain would wait for', async () => {
    await passes();
    assert.equal((await lab.serverStatus(victim)).services[0].connections, 0);
  });

  it('names a server that has not joined', async () => {
    mend = rejoin;
    await lab.onServer(victim, '--remove').succeeded();
    await names(['not_joined'], /has not joined\n.*quiclb-xdp join/);
  });

  it('names a wrong key', async () => {
    mend = rejoin;
    lab.write({ tunnel: { key: 'ff'.repeat(16) } });
    await rejoin();
    lab.write();
    await names(['wrong_key'], /another "tunnel" key/);
  });

  it('names a tunnel port that is blocked on the way to the server (long)', async () => {
    mend = filterLink(victim.link, ['egress'], 'udp dport 6080 drop');
    await names(['no_answer'], /Allow UDP port 6080 both ways/);
  });

  it('names a tunnel port that is blocked on the way back (long)', async () => {
    mend = filterLink(victim.link, ['ingress'], 'udp dport 6080 drop');
    await names(['replies_blocked'], /Allow UDP to port 6080 of 192\.0\.2\.2, from every port/);
  });

  it("names the server's firewall (long)", async () => {
    mend = filter(victim, `udp dport ${SERVER_PORT} drop`);
    await names(['firewall'], /port 8443 over IPv4 meets silence/);
  });

  it('names a missing default route (long)', async () => {
    mend = () => victim.gateway(lab.router.address[6]);
    victim.exec('ip', '-6', 'route', 'delete', 'default');
    await names(['no_default_route'], /it has no IPv6 default route/);
  });

  it('names a missing address', async () => {
    mend = () => {
      victim.ip(`address add ${victim.address[6]}/64 dev eth0 nodad`);
      victim.gateway(lab.router.address[6]);
      return rejoin();
    };
    victim.ip(`address delete ${victim.address[6]}/64 dev eth0`);
    assert.match((await cli(victim, 'join', '-c', lab.configFile).succeeded()).stderr, /no IPv6 address/);
    await names(['no_address'], /cannot serve IPv6 clients/);
  });

  it('names a program that does not listen', async () => {
    const apply = (service?: object) => (lab.write(service), Promise.all([rejoin(), lab.run('reload')]));
    mend = apply;
    await apply({
      servers: lab.servers.map(({ name, address }, n) => ({
        name,
        address: endpoint(address[4], SERVER_PORT + n),
      })),
    });
    await names(['port_closed'], /nothing listens on UDP at its port 8444 over IPv4/);
  });

  it('passes with no agent, health checks or search', async () => {
    await lab.agent.stop();
    lab.write({ health: false, learn_cids: false });
    await lab.attachOnce();
    await passes();
  });

  it('names the source check under direct return, and passes without one (long)', async () => {
    const service = { tunnel: { key: KEY, return: 'direct' } };
    await lab.net.close();
    lab = await new JoinedLab({ ngtcp2: true, sourceCheck: false, service }).begin();
    await passes();
    filterLink(lab.servers[1].link, ['ingress'], `ip saddr ${lab.services[0]} drop`);
    await names(['source_check'], /Turn off the source check/);
  });
});
