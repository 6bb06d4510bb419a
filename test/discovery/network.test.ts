// An agent that follows a name server. The tests share one balancer, and each leaves it with web-1 and web-2.
import assert from 'node:assert/strict';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until, type Process } from '../../testbed/netns.js';
import {
  CLIENT4,
  configure,
  get,
  METRICS,
  openPeers,
  output,
  service,
  shortHeader,
  startAttach,
  VIP4,
  type Peers,
} from '../network/status-peers.js';
import { needs } from '../support/needs.js';
import { addresses, NameServer, setResolvConf } from './name-server.js';

const NAME = 'web.example.com';
const web = (servers: object[] = [{ address: 'web:8443', sid: 'address' }]) =>
  service({ servers, idle_timeout: '2s' });

describe('servers in DNS', function () {
  let lab: Lab, peers: Peers;
  let names: NameServer;
  let agent: Process;

  const publish = (...numbers: number[]) =>
    (names.records = addresses(
      NAME,
      numbers.map((n) => `192.0.2.2${n}`),
    ));
  const program = () => /prog\/xdp id (\d+)/.exec(lab.balancer.ip('link show eth0'))![1];
  const states = async () =>
    (await lab.status()).services[0].servers
      .map(({ address, state }) => `${address.slice(9, 10)} ${state}`)
      .join();
  const send = (n: number) =>
    peers.client.send(shortHeader(`0802${(20 + n).toString(16)}a1a2a3a4a5a6`), VIP4, 443);
  const reach = (n: number) => send(n).then(() => peers.servers[n - 1].receive());
  /** Waits for a line that the agent logs after `action`. */
  const logged = async (action: () => unknown, pattern: RegExp) => {
    const start = agent.stderr.length;
    action();
    await until(
      () => `${pattern} in:\n${agent.stderr}`,
      () => pattern.test(agent.stderr.slice(start)),
    );
  };
  const startAgent = () => (agent = startAttach(lab, [web()], '--metrics', METRICS)).line('attached');

  before(async function () {
    needs(this, ...LAB_TOOLS, '/etc/resolv.conf');
    lab = new Lab({ servers: 4 });
    peers = openPeers(lab);
    names = new NameServer(lab.client, CLIENT4);
    // Nothing listens at the first.
    setResolvConf(
      lab.balancer,
      `nameserver 192.0.2.24\nnameserver ${CLIENT4}\nsearch example.com\noptions timeout:1 attempts:1\n`,
    );
  });

  after(() => lab?.net.close());

  it('starts before the name has records, and takes up all that a server cuts off over UDP', async () => {
    await startAgent();
    assert.match(agent.stderr, /web:8443 of web has no servers: the name has no records/);
    assert.equal((await get(lab, '/health')).status, 503);
    const doctor = await lab.start('doctor', 'eth0').exited;
    assert.equal(doctor.status, 1);
    assert.match(doctor.stdout, /discovery +web:8443 of web has no servers/);
    await logged(() => publish(1, 2, 3, 4), /4 servers joined/);
    for (const n of [1, 2, 3, 4]) await reach(n);
  });

  it('keeps a server that left for as long as it is in use, and grows to 1,000 under one program', async () => {
    const before = program();
    const { port } = await reach(1);
    const keepAlive = setInterval(() => [1, 3].forEach(send), 100);
    try {
      await logged(() => publish(1, 2), /2 servers left DNS[^]*1 server removed: 192.0.2.24:8443/);
      assert.equal(await states(), '1 up,2 up,3 leaving');
      peers.servers[2].inbox.length = 0;
      await reach(3);
    } finally {
      clearInterval(keepAlive);
    }
    assert.deepEqual(new Set(peers.servers[0].inbox.map((each) => each.port)), new Set([port]));
    await agent.line('1 server removed: 192.0.2.23:8443');

    const many = Array.from({ length: 998 }, (_, n) => `2001:db8:1::${(0x1000 + n).toString(16)}`);
    await logged(() => names.records.push(...addresses(NAME, many)), /998 servers joined/);
    await logged(() => publish(1, 2), /998 servers removed/);
    assert.equal(program(), before);
  });

  it('keeps the last good set through an empty, a truncated and a broken answer, and says why', async () => {
    const keeps = (why: string) => new RegExp(`web:8443 of web keeps its last good servers: .*${why}`);
    await logged(() => (names.records = []), keeps('no records'));
    // None of the answers that follow may be taken for this.
    const faults = { truncated: 'a truncated answer', broken: 'a broken answer' } as const;
    for (const [fault, why] of Object.entries(faults))
      await logged(() => ((names.fault = fault as never), publish(3)), keeps(why));
    assert.doesNotMatch(agent.stderr, /1 server joined/);
    assert.match(
      (await get(lab, '/metrics')).body,
      /^quiclb_discovery_ok\{service="web",name="web:8443"\} 0$/m,
    );
  });

  it('has that set still after the agent is killed, while the name server is silent', async () => {
    names.fault = 'silent';
    await agent.stop('SIGKILL');
    assert.match(await output(lab, 'status'), /warning +web:8443 keeps its last good servers/);
    await startAgent();
    await agent.line(`name server ${CLIENT4} does not answer`);
    await logged(() => (names.fault = 'servfail'), /answers SERVFAIL/);
    assert.equal(await states(), '1 up,2 up');
    await reach(2);
  });

  it('asks over UDP where TCP is refused', async () => {
    names.takeTcp(false);
    await logged(() => ((names.fault = undefined), publish(1, 2)), /has a good answer again/);
  });

  it('refuses a reload to a misspelt name, and takes one to SRV records of the same servers', async () => {
    const reload = (entry: object) => lab.start('reload', 'eth0', '-c', configure(lab, web([entry]))).exited;
    const refused = await reload({ address: 'wbe:8443' });
    assert.equal(refused.status, 1);
    assert.match(refused.stderr, /service web would have no server\n.*wbe:8443 of web has no servers/);

    names.records.push({
      name: `_h._udp.${NAME}`,
      type: 'SRV',
      data: { target: NAME, port: 8443, weight: 7 },
    });
    assert.equal((await reload({ srv: `_h._udp.${NAME}`, sid: 'address' })).status, 0);
    const { servers } = (await lab.status()).services[0];
    assert.deepEqual(
      servers.map(({ weight, packets }) => [weight, packets > 0]),
      [
        [7, true],
        [7, true],
      ],
    );
  });
});
