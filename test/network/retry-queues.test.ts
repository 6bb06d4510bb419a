// Retry on devices with several queues.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { cli, Network, until } from '../../testbed/netns.js';
import { programUnderTest } from '../../testbed/release.js';
import { readRetry } from '../quic/retry-inputs.js';
import { freeze } from '../support/freeze.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import { Caller, countsOf, IPV4, service } from './retry-peers.js';

describe('Retry on several queues (long)', () => {
  let net: Network, sender, host;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    net = new Network();
    [sender, host] = [net.host('sender'), net.host('balancer')];
  });

  afterEach(() => net?.close());

  function connect(transmitQueues: number) {
    sender.ip(
      'link add eth0 index 50 numrxqueues 4 numtxqueues 4 type veth ' +
        `peer eth0 index 51 numrxqueues 4 numtxqueues ${transmitQueues} netns ${host.namespace}`,
      'address add 192.0.2.1/24 dev eth0',
      'link set eth0 up',
      `route add ${IPV4.service} via 192.0.2.2`,
    );
    host.ip('address add 192.0.2.2/24 dev eth0', 'link set eth0 up');
    // With GRO, a veth records the queue for generic XDP too.
    host.exec('ethtool', '-K', 'eth0', 'gro', 'on');
    sender.exec('ethtool', '-K', 'eth0', 'tx', 'off');
  }

  async function attach(mode: string) {
    const agent = cli(
      host,
      'attach',
      'eth0',
      '--mode',
      mode,
      '-c',
      net.file('conf.json', { services: [service()] }),
    );
    await agent.line('attached');
    return agent;
  }

  const everyCallerIsAnswered = (timeoutMs?: number) =>
    Promise.all(
      Array.from({ length: 64 }, async () => {
        const caller = new Caller(udpSocket(sender, '192.0.2.1'), IPV4.service, 443);
        await caller.send();
        readRetry((await caller.socket.receive(timeoutMs)).data);
      }),
    );

  for (const [mode, transmitQueues] of [
    ['native', 4],
    ['generic', 4],
    ['native', 1],
  ] as const) {
    it(`answers on 4 receive queues with ${transmitQueues} to transmit, in ${mode} mode`, async () => {
      connect(transmitQueues);
      await attach(mode);
      await everyCallerIsAnswered();
      const packets = host.exec('ethtool', '-S', 'eth0');
      if (mode === 'native') assert.equal(packets.match(/rx_queue_\d_xdp_redirect: [1-9]/g).length, 4);
    });
  }

  it('admits a token, and answers a client that tries again, while a flood fills the queue', async () => {
    connect(4);
    const agent = await attach('native');
    const [early, late] = [0, 1].map(() => new Caller(udpSocket(sender, '192.0.2.1'), IPV4.service, 443));
    const retry = await early.retry();

    await freeze(agent);
    const counts = () => inspectBalancer(host, countsOf);
    // The queues must fill before the last heartbeat lapses, however slow the machine.
    inspectBalancer(host, ({ runtime }) => runtime.set('agent_deadline', 1n << 62n));
    const flooders = Array.from(
      { length: 64 },
      () => new Caller(udpSocket(sender, '192.0.2.1'), IPV4.service, 443),
    );
    for (let round = 0; round < 400; round++) await Promise.all(flooders.map((flooder) => flooder.send()));
    const dcid = randomBytes(8);
    await late.send({ dcid });
    await late.send({ dcid });
    await early.answer(retry);
    agent.signal('SIGCONT');

    await late.socket.receive();
    await until('the admission', () => counts().admitted === 1);
    await until('overflows to be counted', () => counts().drop_queue_full > 0);
  });

  it('makes do with the 8 MiB that a process may lock by default', async () => {
    net.link({ host: sender, addresses: ['192.0.2.1/24'] }, { host, addresses: ['192.0.2.2/24'] });
    sender.ip(`route add ${IPV4.service} via 192.0.2.2`);
    const conf = net.file('conf.json', { services: [service()] });
    const limits = ['--memlock=8388608', 'setpriv', '--bounding-set=-ipc_lock,-sys_resource'];
    await host
      .spawn('prlimit', [...limits, process.execPath, programUnderTest(), 'attach', 'eth0', '-c', conf])
      .line('attached');
    await everyCallerIsAnswered();
  });

  it('shares the queues among a thread for each core', async () => {
    connect(4);
    const { pid } = await attach('native');
    const waitsInPoll = (thread: string) =>
      /poll_schedule|do_sys_poll/.test(readFileSync(`/proc/${pid}/task/${thread}/wchan`, 'utf8'));
    await until(
      'each thread to wait on its sockets',
      () =>
        readdirSync(`/proc/${pid}/task`).filter(waitsInPoll).length === Math.min(4, availableParallelism()),
    );
  });

  it('lets the queues be changed as its advice says, and takes up new ones by itself', async () => {
    connect(4);
    const agent = await attach('generic');
    const setQueues = (count: string) => {
      for (const end of [host, sender]) end.exec('ethtool', '-L', 'eth0', 'rx', count, 'tx', count);
    };
    assert.throws(() => setQueues('2'), /AF_XDP/);
    await agent.stop();
    // The kernel frees a closed socket's queue a moment later.
    await until('the queues to be free', () =>
      Promise.resolve('2')
        .then(setQueues)
        .then(
          () => true,
          () => false,
        ),
    );
    await attach('generic');
    await everyCallerIsAnswered();

    setQueues('4');
    await until('an answer on all four queues', () => everyCallerIsAnswered(500).catch(() => false));
  });
});
