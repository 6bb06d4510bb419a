// A name that the C library resolves gives a server. getent is the control.
import assert from 'node:assert/strict';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { programUnderTest } from '../../testbed/release.js';
import { CLIENT4, configure, service, startAttach } from '../network/status-peers.js';
import { needs } from '../support/needs.js';
import { addresses, NameServer, setResolvConf } from './name-server.js';

const NAME = 'web.example.com';

describe('odd name servers and resolver settings', function () {
  let lab: Lab, names: NameServer;

  const web = (...hosts: string[]) =>
    service({ cid_configs: undefined, servers: hosts.map((host) => ({ address: `${host}:8443` })) });
  const servers = async () => (await lab.status()).services[0].servers.map(({ address }) => address);

  beforeEach(function () {
    needs(this, ...LAB_TOOLS, '/etc/resolv.conf', 'getent', 'unshare');
    lab = new Lab();
    names = new NameServer(lab.client, CLIENT4);
    names.records = addresses(NAME, ['192.0.2.21']);
    setResolvConf(lab.balancer, `nameserver ${CLIENT4}\noptions timeout:2 attempts:1\n`);
  });

  afterEach(() => lab?.net.close());

  /** `setup` is a shell command, which runs under a host name of its own. */
  async function assertFound(name: string, setup = 'hostname lb') {
    const run = (...argv: string[]) =>
      lab.balancer
        .spawn('unshare', ['--uts', 'sh', '-c', `${setup} && exec "$@"`, 'sh', ...argv])
        .succeeded();
    assert.match((await run('getent', 'hosts', name)).stdout, /^192.0.2.21 /);
    await run(
      process.execPath,
      programUnderTest(),
      'attach',
      'eth0',
      '--oneshot',
      '-c',
      configure(lab, web(name)),
    );
    assert.deepEqual(await servers(), ['192.0.2.21:8443']);
  }

  for (const fault of ['closes', 'resets', 'ignores'] as const) {
    it(`finds the server where the name server ${fault} TCP connections`, () => {
      names.tcpFault = fault;
      return assertFound(NAME);
    });
  }

  for (const takesTcp of [true, false]) {
    it(`finds it where the name server knows no EDNS, ${takesTcp ? 'with' : 'without'} TCP`, () => {
      names.predatesEdns = true;
      if (!takesTcp) names.takeTcp(false);
      return assertFound(NAME);
    });
  }

  it("finds a bare name in the host's own domain", () => assertFound('web', 'hostname lb.example.com'));

  it('finds a bare name in LOCALDOMAIN', () => assertFound('web', 'export LOCALDOMAIN=example.com'));

  it('finds and follows a name behind 24 that get no answer, before any of those has timed out', async () => {
    setResolvConf(lab.balancer, `nameserver ${CLIENT4}\noptions timeout:30\n`);
    const mute = Array.from({ length: 24 }, (_, n) => `mute-${n}.example.com`);
    const agent = startAttach(lab, [web(...mute, NAME)]);
    await agent.line('attached');
    assert.deepEqual(await servers(), ['192.0.2.21:8443']);

    names.records = addresses(NAME, ['192.0.2.21', '192.0.2.22']);
    await until('the second server', () => /1 server joined: 192.0.2.22/.test(agent.stderr));
    assert.doesNotMatch(agent.stderr, /does not answer|Warning/);
  });
});
