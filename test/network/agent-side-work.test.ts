// Nothing that the agent does on the side delays Retry or its heartbeat.
import assert from 'node:assert/strict';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LAB_TOOLS, type Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { programUnderTest } from '../../testbed/release.js';
import { inspectBalancer } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { udpSocket } from '../support/udp.js';
import { attach, Caller, callerIn, countsIn, inboxesAt, IPV4, retryLab, service } from './retry-peers.js';

const LIBC = join(dirname(programUnderTest()), '../kernel/libc.js');

// SIGUSR2 stands for any long job: it keeps the main thread until an octet comes on standard input.
const BLOCKS_ON_SIGNAL = `
  import { readSync, writeSync } from 'node:fs';
  process.on('SIGUSR2', () => {
    writeSync(1, 'blocked\\n');
    readSync(0, Buffer.alloc(1));
  });`;

const REPORTS_ROUTE_DUMPS = `
  import { libc } from '${LIBC}';
  const [RTM_GETROUTE, NLM_F_DUMP] = [26, 0x300];
  const { send } = libc;
  libc.send = (fd, message, ...rest) => {
    if (message.length > 16 && message.readUInt16LE(4) === RTM_GETROUTE && message.readUInt16LE(6) & NLM_F_DUMP)
      console.log('listed routes');
    return send(fd, message, ...rest);
  };`;

const DIES_BEFORE_SYSCTL = `
  import fs from 'node:fs';
  import { syncBuiltinESMExports } from 'node:module';
  const { writeFileSync } = fs;
  fs.writeFileSync = (path, ...rest) => {
    if (String(path).startsWith('/proc/sys/')) process.kill(process.pid, 'SIGKILL');
    return writeFileSync(path, ...rest);
  };
  syncBuiltinESMExports();`;

describe("the agent's side work", function () {
  this.timeout(240_000);
  let lab: Lab;

  beforeEach(function () {
    needs(this, ...LAB_TOOLS);
    lab = retryLab();
  });

  afterEach(() => lab?.net.close());

  const startWith = (preload: string, ...args: string[]) =>
    lab.balancer.spawn(process.execPath, [
      '--import',
      lab.net.file('preload.mjs', preload),
      programUnderTest(),
      ...args,
    ]);

  async function attachWith(preload: string, services: object[]) {
    lab.agent = startWith(preload, 'attach', 'eth0', '-c', lab.net.file('conf.json', { services }));
    await lab.agent.line('attached');
  }

  it('leaves Retry, admission, the heartbeat and auto mode running, however long it takes', async () => {
    await attachWith(BLOCKS_ON_SIGNAL, [service({ retry: { mode: 'auto', auto: { on_rate: 100 } } })]);
    const servers = inboxesAt(lab);
    lab.agent.signal('SIGUSR2');
    await lab.agent.line('blocked');

    const deadline = () => inspectBalancer(lab.balancer, ({ runtime }) => runtime.getBig('agent_deadline'));
    const last = deadline();
    await until('a heartbeat', () => deadline() > last, 10_000);
    await until('Retry to come on', async () => {
      const flooder = callerIn(lab);
      await Promise.all(Array.from({ length: 50 }, () => flooder.send()));
      return flooder.socket.receive(50).catch(() => undefined);
    });
    const caller = callerIn(lab);
    const retry = await caller.retry();
    servers.take();
    await servers.only(await caller.answer(retry));
  });

  it('lets no Initial pass unchecked while it loads, takes up and reports 16,000 servers (long)', async () => {
    await attach(lab, [service()], '--metrics', '127.0.0.1:9464');
    const servers = inboxesAt(lab);
    const crowd = Array.from({ length: 1023 }, (_, n) => ({
      listen: `[2001:db8:f::20]:${1000 + n}`,
      retry: { token_format: 'no-shared-state' },
      servers: Array.from({ length: 16 }, (_, i) => ({ address: `[2001:db8:1::${n}:${i + 1}]:443` })),
    }));
    lab.router.ip('route add blackhole 2001:db8:1::/64');
    lab.net.file('conf.json', { services: [service(), ...crowd] });

    let done = false;
    lab.agent.signal('SIGHUP');
    const sideWork = lab.agent
      .line('reloaded', { timeoutMs: 120_000 })
      .then(() =>
        lab.balancer.node("await (await fetch('http://127.0.0.1:9464/metrics')).text()").succeeded(),
      )
      .finally(() => (done = true));
    const caller = callerIn(lab);
    let sent = 0;
    for (; !done; await sleep(10), sent++) await caller.send();
    await sideWork;
    assert.deepEqual([servers.take().length, countsIn(lab).initials_unchecked], [0, 0]);
    await until('a Retry for each', () => caller.socket.inbox.length === sent);
  });

  it('follows a new default route without listing the routing table', async () => {
    await attachWith(REPORTS_ROUTE_DUMPS, [service()]);
    lab.router.ip('address add 192.0.2.99/24 dev eth0');
    lab.balancer.gateway('192.0.2.99');
    await until('the new gateway', () => lab.balancer.ip('neighbour show 192.0.2.99').includes('lladdr'));
    assert.doesNotMatch(lab.agent.stdout, /listed routes/);
  });

  it('completes a reload that was killed between its swap and its settings', async () => {
    await attach(lab, [service({ retry: { mode: 'inactive' } })]);
    const local = { listen: `${IPV4.service}:444`, health: false, servers: [{ address: '127.0.0.1:8443' }] };
    lab.net.file('conf.json', { services: [service(), local] });
    assert.equal((await startWith(DIES_BEFORE_SYSCTL, 'reload', 'eth0').exited).signal, 'SIGKILL');

    const server = udpSocket(lab.balancer, '127.0.0.1', 8443);
    const client = udpSocket(lab.client, IPV4.client);
    const { address, port } = await until('the local server to be reached', async () => {
      await new Caller(client, IPV4.service, 444).send();
      return server.receive(100).catch(() => undefined);
    });
    await server.send(Buffer.from('@ reply'), address, port);
    assert.equal((await client.receive()).data.toString(), '@ reply');
    // The new file's Retry mode is set later still, so an Initial may pass before it.
    await until('Retry to come on', async () => {
      const caller = callerIn(lab);
      await caller.send();
      return caller.socket.receive(100).catch(() => undefined);
    });
    await callerIn(lab).retry();
  });
});
