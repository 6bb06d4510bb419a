import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { encodeManifest } from '../../src/balancer/manifest.js';
import { CidGenerator } from '../../src/index.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot, until } from '../../testbed/netns.js';
import { ietfConfig } from '../quic/cid-configs.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import {
  attachOnce,
  newFlow,
  serversInUse,
  serviceOf,
  startAgent,
  startEchoes,
  stateOf,
  unroutableCid,
  usesOnly,
  write,
} from './echoes.js';
import { SteadyTraffic } from './steady-traffic.js';

const RELOADS = 100;
// An odd number, so that programs begin in either bank.
const RELOADS_FOR_EACH_PROGRAM = 9;
const key = (step) => createHash('md5').update(String(step)).digest();

// `reload` once for each line of input, without the cost of starting Node each time.
const RELOADER = `
  import { createInterface } from 'node:readline';
  import { balancerOn } from './dist/balancer/find.js';
  import { reload } from './dist/balancer/commands/reload.js';
  for await (const line of createInterface({ input: process.stdin })) {
    await reload(balancerOn('eth0'));
    console.log('reloaded');
  }`;

// The command line, killed just before its nth change of a link, a route, a qdisc or a filter.
const KILLER = `
  import { libc } from './dist/kernel/libc.js';
  const CHANGES = [19, 24, 25, 36, 37, 44, 45]; // RTM_SETLINK, RTM_NEWROUTE and so on
  const { send } = libc;
  let left = Number(process.env.KILL_AT);
  libc.send = (fd, message, ...rest) => {
    if (CHANGES.includes(message.readUInt16LE(4)) && --left === 0) process.kill(process.pid, 'SIGKILL');
    return send(fd, message, ...rest);
  };
  await import('./dist/cli/main.js');`;

describe('changing a running balancer', function () {
  this.timeout(600_000);
  let lab, echoes, traffic, step;

  /** Web-1 and web-2 always serve. Two others come and go, and trade a server ID. Each step retires a key.
   * Another `program` has another constant. */
  function conf(step, program = 0) {
    const servers = [1, 2, ...[[3], [4], [], [3, 4]][step % 4]].map((number, index) => ({
      name: `web-${number}`,
      address: `192.0.2.2${number}`,
      sid: `000${index + 1}`,
      weight: 1 + ((step + number) % 3),
    }));
    const live = [step, step + 1];
    const common = {
      servers: step % 3 ? servers : servers.toReversed(),
      cid_configs: live.map((n) => ({
        conf_id: n % 7,
        sid_len: 2,
        nonce_len: 6,
        key: key(n).toString('hex'),
      })),
      health: true,
      // No handshake shows the length, and an echo would claim every connection that a search offers.
      learn_cids: { cid_len: 8, search: false },
      idle_timeout: `${600 + program}s`,
    };
    const keys = live.map((n) => ({ seq: n % 128, key: key(-n).toString('hex'), iv: '00'.repeat(12) }));
    const services = [
      serviceOf(lab, { ...common, name: 'nat' }),
      serviceOf(lab, { ...common, name: 'l2', forward: 'l2', family: 6, retry: { keys } }),
    ];
    return { services: step % 2 ? services.toReversed() : services, announce: { table: 100, withdraw: 0 } };
  }

  /** Under the newer key of the live step, which the next step keeps. */
  function cidsOf(server) {
    const cids = new Map();
    const make = (n) =>
      new CidGenerator(ietfConfig(2, 6, { id: n % 7, key: key(n) }), Buffer.of(0, server)).next();
    return { server, cid: () => cids.get(step) ?? cids.set(step, make(step + 1)).get(step) };
  }

  const killedAt = (change, ...args) =>
    lab.balancer.spawn(
      process.execPath,
      ['--input-type=module', '--eval', KILLER, '--', 'quiclb-xdp', ...args],
      {
        cwd: projectRoot,
        env: { KILL_AT: String(change) },
      },
    );
  const announced = () =>
    JSON.parse(lab.balancer.exec('ip', '-N', '-j', 'route', 'show', 'table', 'all'))
      .filter(({ protocol }) => protocol === '113')
      .map(({ table }) => Number(table));
  const generation = () => inspectBalancer(lab.balancer, ({ manifest }) => manifest.generation);
  const programIds = () =>
    inspectBalancer(lab.balancer, ({ links }) => links.map(({ program }) => program.id));
  const statusOf = (name) => [0, 1].map((index) => stateOf(lab, index)).find((each) => each.name === name);

  /** Step 2 has only the servers that stay, so the hash can choose no other. */
  async function start(attach) {
    step = 2;
    const attached = await attach(conf(step));
    for (const family of [4, 6]) await newFlow(lab, family)(unroutableCid());
    traffic = new SteadyTraffic(lab);
    for (const family of [4, 6]) {
      // The flow table knows one server for each socket, so only the CID can place the other's packets.
      traffic.add(family, [cidsOf(1), cidsOf(2)]);
      for (const cid of [unroutableCid(), unroutableCid()]) traffic.add(family, [{ cid: () => cid }]);
    }
    await traffic.flows();
    return attached;
  }

  async function finish() {
    await traffic.finish();
    for (const { host, echoed } of echoes.slice(0, 2)) {
      const counts = ['nat', 'l2'].map((name) =>
        statusOf(name).servers.find((each) => each.name === host.name),
      );
      assert.equal(counts[0].packets + counts[1].packets, echoed, `the counters of ${host.name}`);
    }
    assert.deepEqual([echoes[2].echoed, echoes[3].echoed], [0, 0]);
  }

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ servers: 4, forward: 'l2' });
    echoes = startEchoes(lab);
  });

  afterEach(() => lab?.net.close());

  async function reloadManyTimes(reloadOnce) {
    const learned = unroutableCid();
    const send = newFlow(lab);
    const [server] = [await send(learned), await send(learned), await send(learned)];
    await lab.run('drain', 'eth0', `web-${server}`, '--service', 'nat');
    await lab.run('retry', 'eth0', 'active');

    for (let count = 1; count <= RELOADS; count++) {
      const before = programIds();
      write(lab, conf(step + 1, Math.floor(count / RELOADS_FOR_EACH_PROGRAM)));
      await reloadOnce(count);
      step++;
      assert.equal(programIds()[0] !== before[0], count % RELOADS_FOR_EACH_PROGRAM === 0, `reload ${count}`);
      await traffic.flows();
    }

    assert.equal(generation(), 1 + RELOADS);
    assert.equal(await newFlow(lab)(learned), server, 'a learned CID, from a new port');
    await finish();
    await usesOnly(lab, [3 - server]);
    assert.deepEqual([statusOf('l2').retry.mode, statusOf('l2').retry.active], ['active', true]);
  }

  it('loses, misroutes and re-ports nothing in 100 reloads without an agent (long)', async () => {
    await start((conf) => attachOnce(lab, conf));
    const reloader = lab.balancer.node(RELOADER);
    await reloadManyTimes((count) => {
      reloader.child.stdin.write('\n');
      return reloader.line('reloaded', { count });
    });
  });

  it('does the same in 100 reloads by SIGHUP, and holds no more descriptors afterwards', async () => {
    const agent = await start((conf) => startAgent(lab, conf));
    const descriptors = () => lab.balancer.exec('ls', `/proc/${agent.pid}/fd`).split('\n').length;
    const before = descriptors();
    await reloadManyTimes((count) => {
      agent.signal('SIGHUP');
      return agent.line('is live', { count });
    });
    await until(
      () => `${descriptors()} descriptors to come down to ${before}`,
      () => descriptors() <= before,
    );
  });

  it('is unmoved by a bad file, and takes concurrent commands in turn', async () => {
    const agent = await start((conf) => startAgent(lab, conf));
    const bad = conf(step);
    bad.services[0].servers[0].sid = '0002';
    const file = write(lab, bad);
    for (const command of [
      ['reload', 'eth0'],
      ['attach', 'eth0', '-c', file],
    ]) {
      const { status, stderr } = await lab.start(...command).exited;
      assert.equal(status, 2, stderr);
    }
    agent.signal('SIGHUP');
    await agent.line('cannot reload');
    assert.equal(generation(), 1);

    write(lab, conf(step + 1));
    agent.signal('SIGHUP');
    await Promise.all([
      lab.run('reload', 'eth0'),
      lab.run('drain', 'eth0', 'web-1'),
      lab.run('attach', 'eth0', '--oneshot', '-c', file),
      lab.run('retry', 'eth0', 'active'),
      lab.run('reload', 'eth0'),
    ]);
    await agent.line('generation 2 is live');
    await finish();
    assert.equal(statusOf('l2').retry.active, true);
    assert.ok(!(await serversInUse(lab)).includes(1), 'the drain holds');
  });

  it('leaves alone a balancer whose state is of an unknown version', async () => {
    await start((conf) => attachOnce(lab, conf));
    inspectBalancer(lab.balancer, (balancer) => {
      const contents = encodeManifest({ ...balancer.manifest, stateVersion: 9 });
      contents.copy(balancer.bank.half('manifest'));
    });
    const { status, stderr } = await lab.start('attach', 'eth0', '-c', write(lab, conf(step))).exited;
    assert.equal(status, 1);
    assert.match(stderr, /keeps state of version 9/);
    await traffic.finish();
  });

  it('forwards on and stays manageable, wherever a takeover is killed (long)', async () => {
    lab.net.link({ host: lab.balancer, name: 'eth1' }, { host: lab.router });
    const links = ['eth0', 'eth1'];
    const agent = await start((conf) => startAgent(lab, conf, 'eth1'));
    await agent.stop('SIGKILL');

    // Each attempt starts from what the last one left, and moves the routes to another table.
    let killed = 0;
    for (let outcome; outcome?.status !== 0; killed++) {
      const file = write(lab, { ...conf(step, 1 + killed), announce: { table: 101 + killed, withdraw: 0 } });
      outcome = await killedAt(killed + 1, 'attach', ...links, '--oneshot', '-c', file).exited;
      assert.ok(outcome.status === 0 || outcome.signal === 'SIGKILL', outcome.stderr);
      const { table } = inspectBalancer(lab.balancer, ({ config }) => config.announce);
      assert.deepEqual(
        announced().filter((each) => each !== table),
        [],
      );
      await traffic.flows();
    }
    assert.ok(killed > 4, `killed only ${killed} times`);
    await finish();

    for (let change = 2; lab.balancer.ip('link show').includes('xdp'); change++)
      assert.match((await killedAt(change, 'detach', 'eth0').exited).stderr, /^$/);
    assert.deepEqual(announced(), []);
    assert.doesNotMatch(lab.balancer.exec('tc', 'qdisc', 'show'), /clsact/);
  });

  it('changes every interface at once without a new program, and nothing for the same file', async () => {
    lab.net.link({ host: lab.balancer, name: 'eth1' }, { host: lab.router });
    await start((conf) => startAgent(lab, conf, 'eth1'));
    const before = programIds();
    assert.equal((await lab.run('reload', 'eth0')).stdout, 'reloaded eth0: nothing has changed\n');
    assert.equal(generation(), 1);

    write(lab, conf(step + 1));
    assert.match((await lab.run('reload', 'eth1')).stdout, /^([-+~] .*\n)+reloaded eth1\n$/);
    assert.deepEqual([generation(), programIds()], [2, before]);
    assert.equal(
      inspectBalancer(lab.balancer, ({ runtime }) => runtime.get('agent_generation')),
      2,
    );
    await finish();
  });

  it('has the agent complete a reload that was killed between two interfaces', async () => {
    lab.net.link({ host: lab.balancer, name: 'eth1' }, { host: lab.router });
    const agent = await start((conf) => startAgent(lab, conf, 'eth1'));
    write(lab, conf(step, 1));
    assert.equal((await killedAt(2, 'reload', 'eth0').exited).signal, 'SIGKILL');
    await agent.line('generation 3 is live');
    assert.equal(
      inspectBalancer(lab.balancer, ({ hasMixedGenerations }) => hasMixedGenerations),
      false,
    );
    await finish();
  });
});
