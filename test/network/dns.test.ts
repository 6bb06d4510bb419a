// Stock dnsmasq behind the balancer. `scripts/long-run.sh dns` makes it a million queries.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import dns from 'dns-packet';
import { check, close, libc, socket } from '../../src/kernel/libc.js';
import { PollSet } from '../../src/kernel/poll.js';
import { endpoint, VIP } from '../../testbed/addresses.js';
import { KEY } from '../../testbed/join-frames.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { listening } from '../../testbed/peers.js';
import { connect, socketAddress } from '../../testbed/tcp.js';
import { needs } from '../support/needs.js';
import { QUICK_CHECKS, write } from './echoes.js';

const QUERIES = Number(process.env.QUICLB_TEST_QUERIES ?? 3000);
/** Fewer than dnsmasq's socket holds. */
const AT_ONCE = 50;
const [SOCK_DGRAM, SOCK_NONBLOCK] = [2, 0x800];
/** Three fragments. */
const LARGE_TEXT = Array(14).fill('x'.repeat(250));
const inbox = Buffer.alloc(8192);

const questionFor = (name) =>
  dns.encode({
    type: 'query',
    questions: [{ name: `${name}.example.com`, type: 'TXT' }],
    additionals: [{ name: '.', type: 'OPT', udpPayloadSize: 4096 }],
  });
const [SMALL, LARGE] = [questionFor('small'), questionFor('large')];

/** Each query has a socket of its own, as a resolver's has, and is sent once. */
class Resolver {
  asked = 0;
  /** The sockets of the last round, on which nothing more may come. */
  private done: number[] = [];

  constructor(
    private readonly client,
    private readonly family: 4 | 6,
  ) {}

  /** Returns the numbers of the servers that answered the small queries. */
  async round(): Promise<Set<string>> {
    const { client, family } = this;
    const service = socketAddress(VIP[family], 53);
    const fds = client.enter(() =>
      Array.from({ length: AT_ONCE }, () => socket(service.readUInt16LE(), SOCK_DGRAM | SOCK_NONBLOCK, 0)),
    );
    const ids = fds.map((fd, index) => {
      const local = socketAddress(client.addresses[index % client.addresses.length][family], 0);
      const [query, id] = [index === 0 ? LARGE : SMALL, this.asked++ & 0xffff];
      query.writeUInt16BE(id);
      check(libc.bind(fd, local, local.length), 'bind');
      check(connect(fd, service, service.length), 'connect');
      check(libc.send(fd, query, query.length, 0), 'send');
      return id;
    });

    const servers = new Set<string>();
    fds.forEach((fd, index) => {
      let length = libc.recv(fd, inbox, inbox.length, 0);
      for (
        const deadline = performance.now() + 10_000;
        length < 0 && performance.now() < deadline;
        length = libc.recv(fd, inbox, inbox.length, 0)
      )
        new PollSet([fd]).wait(1000);
      assert.ok(length > 0, `query ${this.asked - AT_ONCE + index} was lost`);
      const { id, answers } = dns.decode(inbox.subarray(0, length));
      assert.equal(id, ids[index]);
      if (index === 0) assert.deepEqual(answers[0].data.map(String), LARGE_TEXT);
      else servers.add(String(answers[0].data));
    });
    this.finish(fds);
    await setImmediate();
    return servers;
  }

  finish(next: number[] = []): void {
    for (const fd of this.done) {
      assert.ok(libc.recv(fd, inbox, inbox.length, 0) < 0, 'an answer was doubled');
      close(fd);
    }
    this.done = next;
  }
}

describe('dnsmasq behind the balancer', function () {
  this.timeout(120_000 + QUERIES);
  let lab, servers;

  afterEach(() => lab?.net.close());

  async function start(context, forward, family, settings = {}) {
    needs(context, ...LAB_TOOLS, 'dnsmasq');
    lab = new Lab({ forward, links: { client: { addresses: 5 } } });
    const config = { listen: endpoint(VIP[family], 53), protocols: ['udp', 'tcp'], forward, ...settings };
    write(lab, {
      services: [
        {
          name: 'dns',
          ...config,
          servers: lab.servers.map(({ name, address }) => ({ name, address: address[family] })),
        },
      ],
    });
    if (forward === 'gue') await lab.decap();
    if (forward === 'join') await lab.join();
    servers = lab.servers.map((host, index) =>
      host.spawn('dnsmasq', [
        ...['--keep-in-foreground', '--conf-file=/dev/null', '--pid-file', '--user=root', '--log-facility=-'],
        ...['--no-resolv', '--no-hosts', '--local=/example.com/', '--edns-packet-max=4096'],
        `--txt-record=small.example.com,${index + 1}`,
        `--txt-record=large.example.com,${LARGE_TEXT}`,
      ]),
    );
    await Promise.all(lab.servers.map((host, index) => listening(host, servers[index], 53)));
    return lab.attach();
  }

  const reasonsAre = (expected) =>
    until(
      expected,
      async () =>
        (await lab.status()).services[0].servers
          .map(({ by_protocol }) => by_protocol.udp.health?.reason)
          .join() === expected,
    );

  for (const [forward, family] of [
    ['nat', 4],
    ['dnat', 6],
    ['gue', 4],
    ['join', 6],
  ]) {
    it(`answers ${QUERIES} queries once each, through a drain, over ${forward} and IPv${family}`, async function () {
      await start(this, forward, family, forward === 'join' ? { tunnel: { key: KEY } } : {});
      await reasonsAre('answered,answered');
      const resolver = new Resolver(lab.client, family);
      assert.deepEqual([...(await resolver.round())].sort(), ['1', '2']);
      while (resolver.asked < QUERIES / 3) await resolver.round();

      let isDrained = false;
      const drain = lab.run('drain', 'eth0', 'web-1').finally(() => (isDrained = true));
      while (!isDrained) await resolver.round();
      await drain;
      do assert.deepEqual([...(await resolver.round())], ['2']);
      while (resolver.asked < QUERIES);
      resolver.finish();

      const [service] = (await lab.status()).services;
      assert.equal(service.servers[0].packets + service.servers[1].packets, resolver.asked);
      assert.deepEqual(
        Object.entries(service.drops).filter(([, count]) => count),
        [],
      );
      assert.match((await lab.run('doctor', 'eth0')).stdout, /it answers DNS at/);
    });
  }

  it('is taken out of use when it stops, and fails for a name that it cannot resolve', async function () {
    const agent = await start(this, 'l2', 6, {
      health: { ...QUICK_CHECKS, probe: 'dns', server_name: 'small.example.com' },
    });
    await reasonsAre('answered,answered');
    await servers[0].stop();
    await reasonsAre('port_closed,answered');
    const resolver = new Resolver(lab.client, 6);
    assert.deepEqual([...(await resolver.round())], ['2']);
    resolver.finish();

    lab.configure(readFileSync(lab.configFile, 'utf8').replace('small.', 'absent.'));
    await lab.run('reload', 'eth0');
    await agent.line(/web-2 of dns fails .*NXDOMAIN/);
  });
});
