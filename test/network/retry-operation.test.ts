// Switching Retry, changing its keys, and losing its agent, on a running balancer.
import assert from 'node:assert/strict';
import { switchRetryMode } from '../../src/balancer/retry-mode.js';
import { sendFrames } from '../../testbed/initial-flood.js';
import { LAB_TOOLS, type Lab } from '../../testbed/lab.js';
import { cli, until } from '../../testbed/netns.js';
import { buildFrame } from '../../testbed/retry-frames.js';
import { flipped, initial } from '../quic/retry-inputs.js';
import { freeze } from '../support/freeze.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import {
  attach,
  Caller,
  callerIn,
  counted,
  countsIn,
  detach,
  Inboxes,
  inboxesAt,
  IPV4,
  reload,
  retryLab,
  service,
  tokenKey,
} from './retry-peers.js';

const KEYLESS = { token_format: 'no-shared-state', keys: undefined };

describe('operating Retry', function () {
  this.timeout(180_000);
  let lab: Lab, servers, trustingServers;

  before(function () {
    needs(this, ...LAB_TOOLS);
    lab = retryLab();
    servers = inboxesAt(lab);
    trustingServers = inboxesAt(lab, IPV4.service, 444);
  });

  after(() => lab?.net.close());

  async function handshake(caller = callerIn(lab), inboxes = servers) {
    await inboxes.only(await caller.answer(await caller.retry()));
  }

  describe('the mode', () => {
    const services = (mode = 'inactive') => [
      service({ retry: { mode, auto: { on_rate: 200 } } }),
      service({ port: 444, retry: { mode: 'inactive', ...KEYLESS } }),
      { ...service({ port: 445 }), retry: undefined },
    ];

    // On a busy machine, starting the command can take longer than a handshake may.
    const switchNow = (index: number, mode) =>
      inspectBalancer(lab.balancer, (balancer) => switchRetryMode(balancer, balancer.services[index], mode));

    before(() => attach(lab, services()));
    after(() => detach(lab));

    it('forwards all while inactive, but for forged no-shared-state tokens', async () => {
      const token = Buffer.alloc(48, 8).fill(0, 9, 10);
      await servers.only(await callerIn(lab).send({ token }));
      await trustingServers.only(await callerIn(lab, IPV4, 444).send());
      const foreign = Buffer.alloc(57, 0x36);
      await trustingServers.only(await callerIn(lab, IPV4, 444).send({ token: foreign }));
      // A server would trust this one, although it is not ours.
      await callerIn(lab, IPV4, 444).retry({ token: Buffer.alloc(57, 8) });
      await counted(lab, 'drop_bad_token', () => callerIn(lab, IPV4, 444).send({ token }), 1);
    });

    it('lets a handshake under way complete when Retry comes on, and when it goes off', async () => {
      const early = callerIn(lab);
      const server = await servers.only(await early.send());
      switchNow(0, 'active');
      assert.equal(await servers.only(await early.send({ dcid: Buffer.alloc(18, 0xff) })), server);
      await handshake();

      switchNow(1, 'active');
      const late = callerIn(lab, IPV4, 444);
      const retry = await late.retry();
      switchNow(1, 'inactive');
      await trustingServers.only(await late.answer(retry));
    });

    it('keeps a switch through a reload, until it is given up', async () => {
      const { stdout } = await lab.run('retry', 'eth0', 'active');
      assert.equal(stdout, 'IPv4-443: Retry is active\nIPv4-444: Retry is active\n');
      await reload(lab, services());
      await handshake();
      await lab.run('retry', 'eth0', 'configured');
      await servers.only(await callerIn(lab).send());
    });

    it('refuses to switch a service without Retry', async () => {
      const { status, stderr } = await lab.start('retry', 'eth0', 'active', '--service', 'IPv4-445').exited;
      assert.equal(status, 2);
      assert.match(stderr, /"IPv4-445" has no Retry service/);
    });

    it('comes on by itself in a flood from one address and port, and goes off after it', async () => {
      await lab.run('retry', 'eth0', 'auto', '--service', 'IPv4-443');
      const flooder = callerIn(lab);
      await until('Retry to come on', async () => {
        await Promise.all(Array.from({ length: 50 }, () => flooder.send()));
        return lab.agent.stderr.includes('IPv4-443: Retry is on');
      });
      await callerIn(lab).retry();
      await lab.agent.line('IPv4-443: Retry is off');
      servers.take();
      await servers.only(await callerIn(lab).send());
    });
  });

  describe('keys and the agent', () => {
    const services = (...seqs: number[]) => [
      service({ retry: { keys: seqs.map(tokenKey), lifetime: '10m' } }),
      service({ port: 444, retry: { ...KEYLESS, lifetime: '10m' } }),
      service({ port: 445, retry: { without_agent: 'drop' } }),
    ];

    async function assertWithoutAgent() {
      await counted(lab, 'initials_unchecked', async () => servers.only(await callerIn(lab).send()));
      await counted(lab, 'drop_no_agent', () => callerIn(lab, IPV4, 444).send(), 1);
      await counted(lab, 'drop_no_agent', () => callerIn(lab, IPV4, 445).send(), 2);
      // Established connections go on.
      await trustingServers.only(await callerIn(lab, IPV4, 444).send({ first: 0x43 }));
    }

    const agentLapses = () =>
      until('the heartbeat to lapse', () => !inspectBalancer(lab.balancer, ({ agentRuns }) => agentRuns));

    before(() => attach(lab, services(0)));
    afterEach(() => lab.agent.signal('SIGCONT'));
    after(() => detach(lab));

    it('loses no handshake to a rotation, and refuses a key that is gone', async () => {
      const [first, second] = [callerIn(lab), callerIn(lab)];
      const retries = [await first.retry(), await second.retry()];
      await reload(lab, services(1, 0));
      assert.equal((await callerIn(lab).retry()).token[0], 1);
      await servers.only(await first.answer(retries[0]));
      await reload(lab, services(1));
      await counted(lab, 'drop_unknown_key', () => second.answer(retries[1]));
    });

    it('applies without_agent once the agent is killed, and loses no handshake or count to a restart', async () => {
      const caller = callerIn(lab, IPV4, 444);
      const retry = await caller.retry();
      await until('the count', () => countsIn(lab, 1).retry_sent === 1);
      await lab.agent.stop('SIGKILL');
      await assertWithoutAgent();
      assert.doesNotMatch(lab.balancer.ip('link show'), /quiclb\d/);

      await attach(lab, services(1));
      await counted(
        lab,
        'drop_bad_token',
        () => caller.answer({ ...retry, token: flipped(retry.token, 30) }),
        1,
      );
      await trustingServers.only(await caller.answer(retry));
      assert.equal(countsIn(lab, 1).retry_sent, 1);
    });

    it('counts what overflows while the agent hangs, then applies without_agent until it wakes', async () => {
      await freeze(lab.agent);
      // The queue must fill before the last heartbeat lapses, however slow the machine.
      const deadline = inspectBalancer(lab.balancer, ({ runtime }) => runtime.getBig('agent_deadline'));
      inspectBalancer(lab.balancer, ({ runtime }) => runtime.set('agent_deadline', 1n << 62n));
      const from = { mac: lab.router.link.mac, address: '203.0.113.1', port: 1024 };
      const frame = buildFrame({
        from,
        to: { mac: lab.balancer.link.mac, address: IPV4.service, port: 445 },
        payload: initial(),
      });
      await until('a full queue', () => {
        sendFrames(lab.router.link, ...Array(800).fill(frame));
        return countsIn(lab, 2).agent_initial > 2048;
      });
      inspectBalancer(lab.balancer, ({ runtime }) => runtime.set('agent_deadline', deadline));
      await agentLapses();
      await assertWithoutAgent();

      lab.agent.signal('SIGCONT');
      await until(
        () => `every Initial to be accounted for in ${JSON.stringify(countsIn(lab, 2))}`,
        () => {
          const { agent_initial, retry_sent, drop_queue_full, drop_send_failed } = countsIn(lab, 2);
          return drop_queue_full > 0 && retry_sent + drop_queue_full + drop_send_failed === agent_initial;
        },
      );
      await until('the heartbeat', () => inspectBalancer(lab.balancer, ({ agentRuns }) => agentRuns));
      await handshake();
    });

    it('passes the queues from one agent to the next', async () => {
      const old = lab.agent;
      await attach(lab, services(1));
      await old.succeeded();
      await handshake();
      assert.equal(lab.balancer.ip('link show').match(/quiclb\d/g).length, 1);
    });

    it('says so when a hung agent keeps the queues, and takes them when it ends', async () => {
      const old = lab.agent;
      await freeze(old);
      await attach(lab, services(1));
      await lab.agent.line('an earlier agent that hangs');
      await assertWithoutAgent();
      await old.stop('SIGKILL');
      await lab.agent.line('Retry is served on every receive queue');
      await handshake();
    });

    it('replaces a tap that has been deleted', async () => {
      lab.balancer.ip(`link delete ${/quiclb\d/.exec(lab.balancer.ip('link show'))[0]}`);
      // An Initial that comes before the new tap is counted as lost, and its client sends it again.
      await until('an admission', async () => {
        const before = countsIn(lab);
        const rose = (name: string) => countsIn(lab)[name] > before[name];
        const caller = callerIn(lab);
        const sent = await caller.answer(await caller.retry());
        await until('its outcome', () => rose('admitted') || rose('drop_admit_failed'));
        return rose('admitted') && (await servers.only(sent)) >= 0;
      });
    });

    it('lets go of its sockets and taps when a reload removes Retry, and takes them again', async () => {
      await reload(lab, [{ ...service(), retry: undefined }]);
      await until('the tap to go', () => !/quiclb\d/.test(lab.balancer.ip('link show')));
      await servers.only(await callerIn(lab).send());
      await reload(lab, services(1));
      await until('a Retry', async () => {
        const caller = callerIn(lab);
        await caller.send();
        return caller.socket.receive(200).catch(() => undefined);
      });
      servers.take();
      await handshake();
    });
  });

  it('serves a client and a server on its own host, through loopback', async () => {
    const host = lab.net.host('alone');
    const local = {
      ...service({ retry: KEYLESS }),
      listen: '127.0.0.1:443',
      forward: 'nat',
      servers: [{ address: '127.0.0.1:8443', sid: '0001' }],
    };
    const v6 = {
      ...local,
      name: 'v6',
      listen: '[::1]:443',
      servers: [{ address: '[::1]:8443', sid: '0001' }],
    };
    await cli(host, 'attach', 'lo', '-c', lab.net.file('alone.json', { services: [local, v6] })).line(
      'attached',
    );
    for (const address of ['127.0.0.1', '::1']) {
      await handshake(
        new Caller(udpSocket(host, address), address, 443),
        new Inboxes([udpSocket(host, address, 8443)]),
      );
    }
  });
});
