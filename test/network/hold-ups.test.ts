// Nothing slow holds up health checks or commands, and whatever waits says for whom.
import assert from 'node:assert/strict';
import { dirname, join } from 'node:path';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { programUnderTest } from '../../testbed/release.js';
import { setResolvConf } from '../discovery/name-server.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import { serversInUse, serviceOf, startAgent, startEchoes, write, type EchoServer } from './echoes.js';

const built = (path: string) => join(dirname(programUnderTest()), '..', path);

const HOLDS_THE_LOCK = `
  import { withLock } from '${built('kernel/lock.js')}';
  await withLock(() => new Promise((resolve) => {
    console.log('holding');
    process.stdin.on('end', resolve).resume();
  }));`;

const HANGS_ON_SIGNAL = `
  import { readSync } from 'node:fs';
  process.on('SIGUSR2', () => readSync(0, Buffer.alloc(1)));`;

// Gives the test the moment at which a card would reset its link.
const PAUSES_AT_THE_SWAP = `
  import { readSync, writeSync } from 'node:fs';
  import { libc } from '${built('kernel/libc.js')}';
  const RTM_SETLINK = 19;
  const { send } = libc;
  libc.send = (fd, message, ...rest) => {
    if (message.readUInt16LE(4) === RTM_SETLINK) {
      libc.send = send;
      writeSync(1, 'swapping\\n');
      readSync(0, Buffer.alloc(1));
    }
    return send(fd, message, ...rest);
  };`;

const FAILS_AFTER_THE_SWAP = `
  import { Bank } from '${built('balancer/bank.js')}';
  const { goLive } = Bank.prototype;
  Bank.prototype.goLive = function () {
    goLive.call(this);
    throw new Error('out of memory');
  };`;

describe('what is slow or stuck', function () {
  let lab: Lab, echoes: EchoServer[];

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ forward: 'l2', servers: 3 });
    echoes = startEchoes(lab);
  });

  afterEach(() => lab?.net.close());

  const ATTACH = () => ['attach', 'eth0', '-c', lab.configFile];
  const startWith = (preload: string, args: string[], env = {}) =>
    lab.balancer.spawn(
      process.execPath,
      ['--import', lab.net.file('preload.mjs', preload), programUnderTest(), ...args],
      { env },
    );
  async function comesToUse(numbers: string): Promise<void> {
    const accepting = async () =>
      (await lab.status()).services[0].servers.flatMap((each, n) => (each.accepting ? n + 1 : [])).join();
    await until(`only ${numbers} to accept`, async () => (await accepting()) === numbers);
    assert.equal((await serversInUse(lab)).join(), numbers);
  }

  it('a stopped terminal holds up no verdict and no command, and loses no line', async function () {
    needs(this, 'script');
    const [STOP, START] = ['\x13', '\x11'];
    write(lab, { services: [serviceOf(lab)] });
    const command = ['exec setpriv --pdeathsig KILL', process.execPath, programUnderTest(), ...ATTACH()];
    const terminal = lab.balancer.spawn('script', ['-qfc', command.join(' '), '/dev/null']);
    await terminal.line(/^attached/);
    terminal.child.stdin.write(STOP);

    echoes[0].ignoresProbes = true;
    await comesToUse('2,3');
    echoes[1].ignoresProbes = true;
    await comesToUse('3');
    await lab.run('drain', 'eth0', 'web-1');
    assert.doesNotMatch(terminal.stdout, /fails its health checks/);
    terminal.child.stdin.write(START);
    await terminal.line('fails its health checks', { count: 2 });
  });

  it('a process that keeps the lock holds up no verdict, and a command names it', async () => {
    await startAgent(lab, { services: [serviceOf(lab)] });
    const holder = lab.balancer.node(HOLDS_THE_LOCK);
    await holder.line('holding');
    const drain = lab.start('drain', 'eth0', 'web-2');
    echoes[0].ignoresProbes = true;
    await comesToUse('2,3');
    await drain.line(`waiting for the lock, which process ${holder.pid} `);
    holder.child.stdin.end();
    await drain.succeeded();
    assert.deepEqual(await serversInUse(lab), [3]);
  });

  it('a reload that waits for DNS holds up nothing, and does not undo a later one', async () => {
    setResolvConf(lab.balancer, `nameserver ${lab.client.address[4]}\noptions timeout:2 attempts:1\n`);
    const mute = udpSocket(lab.client, lab.client.address[4], 53);
    const service = serviceOf(lab);
    await startAgent(lab, { services: [service] });
    write(lab, {
      services: [{ ...service, servers: [...service.servers, { address: 'mute.example.com' }] }],
    });
    const slow = lab.start('reload', 'eth0');
    await until('the question', () => mute.inbox.length > 0);
    // It stays in its wait, however long the rest takes.
    slow.signal('SIGSTOP');

    echoes[0].ignoresProbes = true;
    await comesToUse('2,3');
    write(lab, { services: [{ ...service, servers: service.servers.slice(0, 2) }] });
    await lab.run('reload', 'eth0');
    slow.signal('SIGCONT');
    await slow.succeeded();
    assert.deepEqual(await serversInUse(lab), [2]);
  });

  it('an attach that waits for its link holds up no command', async () => {
    write(lab, { services: [serviceOf(lab)] });
    const attach = startWith(PAUSES_AT_THE_SWAP, [...ATTACH(), '--oneshot']);
    const { host, name } = lab.balancer.link.peer;
    await attach.line('swapping');
    host.ip(`link set ${name} down`);
    attach.child.stdin.write('\n');
    await until('the program', () => lab.balancer.ip('link show eth0').includes('prog/xdp'));
    await lab.run('drain', 'eth0', 'web-1');
    host.ip(`link set ${name} up`);
    assert.doesNotMatch((await attach.succeeded()).stderr, /has not got its link back/);
  });

  it('an agent whose main thread hangs counts as dead', async () => {
    write(lab, { services: [serviceOf(lab)] });
    const agent = startWith(HANGS_ON_SIGNAL, ATTACH(), { WATCHDOG_USEC: '2000000' });
    const runs = async () => (await lab.status()).agent_running;
    await agent.line(/^attached/);
    await until('the agent to run', runs);
    agent.signal('SIGUSR2');
    await until('the agent to count as dead', async () => !(await runs()));
    agent.child.stdin.write('\n');
    await until('the agent to run again', runs);
  });

  it('1,000 silent servers all get their verdict over TCP, with 1,024 descriptors', async function () {
    needs(this, 'prlimit');
    lab.router.ip('route add blackhole 2001:db8:1::/64');
    const servers = Array.from({ length: 1000 }, (_, n) => ({ address: `[2001:db8:1::${n + 1}]:443` }));
    write(lab, { services: [serviceOf(lab, { family: 6, servers, health: { probe: 'tcp', fall: 1 } })] });
    const limited = ['--nofile=1024', process.execPath, programUnderTest(), ...ATTACH()];
    const agent = lab.balancer.spawn('prlimit', limited);
    await agent.line('every server of web fails its health checks');
    const { status, stderr } = await agent.stop();
    assert.doesNotMatch(stderr, /error|open files/i);
    assert.equal(status, 0);
  });

  it('doctor tries more servers while it waits for silent ones', async () => {
    const [host] = lab.servers;
    const silent = Array.from({ length: 100 }, (_, n) => udpSocket(host, host.address[4], 1000 + n));
    const servers = silent.map((_, n) => ({
      name: `silent-${n}`,
      address: `${host.address[4]}:${1000 + n}`,
    }));
    write(lab, { services: [serviceOf(lab, { servers, health: false })] });
    await lab.attachOnce();
    const doctor = lab.start('doctor', 'eth0');
    await until('a try of each', () => silent.every(({ inbox }) => inbox.length > 0));
    assert.doesNotMatch(doctor.stdout, /silent-0/);
  });

  it('a reload that fails after its swap says that it is in effect', async () => {
    const service = serviceOf(lab, { health: false });
    write(lab, { services: [service] });
    await lab.attachOnce();
    write(lab, { services: [{ ...service, servers: service.servers.slice(1) }] });
    const { status, stderr } = await startWith(FAILS_AFTER_THE_SWAP, ['reload', 'eth0']).exited;
    assert.match(stderr, /new configuration is in effect on eth0, but a later step failed: out of memory/);
    assert.equal(status, 1);
    assert.deepEqual(await serversInUse(lab), [2, 3]);
  });
});
