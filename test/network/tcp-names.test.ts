// TCP by name, SYN cookies and PROXY headers between the kernel's own sockets, with a real agent.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { canSplice, FORWARD_MODES } from '../../src/config/model.js';
import { endpoint, FAMILIES, VIP, type Family } from '../../testbed/addresses.js';
import { helloFor, POST_QUANTUM_SHARE, recordsOf } from '../../testbed/client-hello.js';
import { filter, filterLink } from '../../testbed/filters.js';
import { KEY } from '../../testbed/join-frames.js';
import { Lab, LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { dial, localPort } from '../../testbed/tcp.js';
import { needs } from '../support/needs.js';
import { listenTcp } from './tcp-echoes.js';

/** On the first, every server is in a group, so the agent waits for a client that a loaded machine holds up. */
const [NAMED, WITH_DEFAULT, GUARDED, PROXIED] = [443, 444, 445, 446];
const hello = (name: string, alpn = ['h2']) => recordsOf(helloFor(name, POST_QUANTUM_SHARE + 600, alpn));
const digest = (octets: Buffer) => createHash('sha256').update(octets).digest('hex');

/** A server greets with its number, and then echoes. */
class Client {
  readonly socket: Socket;
  readonly port: number;
  error?: string;
  private readonly received: Buffer[] = [];
  private readonly sent: Buffer[] = [];

  constructor(lab: Lab, port: number, family: Family = 4, ownPort = 0) {
    const fd = dial(lab.client, { from: lab.client.address[family], address: VIP[family], port }, ownPort);
    this.port = localPort(fd);
    this.socket = new Socket({ fd }).on('data', (data: Buffer) => this.received.push(data));
    this.socket.on('error', (error: NodeJS.ErrnoException) => (this.error = error.code));
    lab.client.onRemove(() => this.socket.destroy());
  }

  send(data: Buffer): this {
    this.sent.push(data);
    this.socket.write(data);
    return this;
  }

  /** Resolves to the server's number once all that was sent has come back, behind `prefix`. */
  async echoed(prefix = ''): Promise<number> {
    const expected = Buffer.concat([Buffer.from(prefix), ...this.sent]);
    const length = () => this.received.reduce((sum, part) => sum + part.length, 0);
    await until(
      () => `the echo, of which ${length()} octets have come`,
      () => this.error ?? length() > expected.length,
      50_000,
    );
    assert.equal(this.error, undefined);
    const all = Buffer.concat(this.received);
    assert.equal(digest(all.subarray(1)), digest(expected));
    return all[0];
  }
}

const SITES = [
  ...FORWARD_MODES.filter(canSplice).map((forward) => ({ forward, mode: 'native' })),
  { forward: 'nat' as const, mode: 'generic' },
  { forward: 'join' as const, mode: 'native', way: 'direct' },
];

for (const site of SITES) {
  const { forward, mode, way } = { way: undefined, ...site };
  describe(`TCP by name over ${forward}, in ${mode} mode${way ? ', with direct return' : ''}${forward === 'dnat' || mode === 'generic' || way ? ' (long)' : ''}`, function () {
    this.timeout(120_000);
    let lab: Lab;
    const tcpOf = async (port: number) =>
      (await lab.status()).services.find(({ name }) => name === `${port}-4`)!;

    before(async function () {
      needs(this, ...LAB_TOOLS, 'nft');
      // In generic mode the senders leave checksums and segments to their offloads.
      const link = { softwareChecksums: mode === 'native' };
      lab = new Lab({ forward, links: { client: link, router: link, balancer: link, server: link } });
      for (const { link } of mode === 'generic' ? [lab.client, ...lab.servers] : [])
        link.peer.host.exec('ethtool', '-K', link.peer.name, 'tx', 'off');
      lab.servers.forEach((host, n) =>
        listenTcp(host, 8443, (socket) => socket.pipe(socket).write(Buffer.of(n + 1))),
      );
      const services = FAMILIES.flatMap((family) => {
        const [first, second] = lab.servers.map(({ address }) => ({
          address: endpoint(address[family], 8443),
        }));
        const service = (port: number, settings: object) => ({
          name: `${port}-${family}`,
          listen: endpoint(VIP[family], port),
          protocols: ['tcp'],
          forward,
          ...(forward === 'join' && { tunnel: { key: KEY, return: way } }),
          health: false,
          ...settings,
        });
        const routes = [{ server_name: 'b.example.com', group: 'b' }];
        const b = { ...second, group: 'b' };
        const named = {
          routes: [
            ...routes,
            { server_name: '*.example.com', group: 'a' },
            { server_name: 'b.example.com', alpn: 'imap', group: 'a' },
          ],
          servers: [{ ...first, group: 'a' }, b],
        };
        return [
          service(NAMED, named),
          service(WITH_DEFAULT, { routes, servers: [first, b] }),
          service(GUARDED, {
            retry: { mode: 'active', tcp: true, without_agent: 'drop' },
            servers: [second],
          }),
          ...(forward === 'nat'
            ? [
                service(PROXIED, { proxy_protocol: 'v1', servers: [first] }),
                service(PROXIED + 1, { ...named, proxy_protocol: 'v1' }),
              ]
            : []),
        ];
      });
      lab.configure({ table_size: 65_536, services });
      if (forward === 'join') await lab.join();
      await lab.attach(['--mode', mode]);
    });
    after(() => lab?.net.close());

    it('reaches the group of each name and protocol, and carries a megabyte each way', async () => {
      for (const family of FAMILIES) {
        const clients = [
          hello('a.example.com'),
          hello('b.example.com'),
          hello('b.example.com', ['imap']),
        ].map((first) => new Client(lab, NAMED, family).send(first));
        assert.deepEqual(await Promise.all(clients.map((each) => each.echoed())), [1, 2, 1]);
        await clients[1].send(randomBytes(1e6)).echoed();
      }
      assert.deepEqual(
        (await tcpOf(NAMED)).routing!.routes.map(({ connections }) => connections),
        [1, 1, 1],
      );
    });

    it('sends what is silent or not TLS to the servers without a group, and resets what has no route', async () => {
      const lost = new Client(lab, NAMED).send(hello('example.org'));
      const clients = [
        new Client(lab, WITH_DEFAULT),
        new Client(lab, WITH_DEFAULT).send(Buffer.from('GET /\r\n')),
      ];
      assert.deepEqual(await Promise.all(clients.map((each) => each.echoed())), [1, 1]);
      assert.equal(await until('the reset', () => lost.error), 'ECONNRESET');
    });

    it('reads a ClientHello whose client waits for each part to be acknowledged', async () => {
      const [client, whole] = [new Client(lab, NAMED), recordsOf(helloFor('b.example.com'), 40)];
      const acknowledged = () =>
        Number(/bytes_acked:(\d+)/.exec(lab.client.exec('ss', '-Hti', `sport = :${client.port}`))?.[1]);
      client.send(whole.subarray(0, 60));
      await until('an ACK', () => acknowledged() > 60);
      assert.equal(await client.send(whole.subarray(60)).echoed(), 2);
    });

    it('connects whichever of the first packets is lost, on either side', async () => {
      const sides = [
        { link: lab.client.link, match: 'meta l4proto tcp' },
        { link: lab.servers[1].link, match: forward === 'join' ? 'udp dport 6080' : 'meta l4proto tcp' },
      ];
      for (const { link, match } of sides) {
        for (const hook of ['ingress', 'egress'] as const) {
          // The client's SYN and the cookie are left out: those only make the client wait for a second.
          for (const nth of link === lab.client.link ? [1, 2, 3] : [0, 1, 2]) {
            const undo = filterLink(link, [hook], `${match} numgen inc mod 1000000 ${nth} drop`);
            assert.equal(
              await new Client(lab, NAMED).send(hello('b.example.com')).echoed(),
              2,
              `${hook} ${nth}`,
            );
            undo();
          }
        }
      }
    });

    it('works whatever options the server refuses', async () => {
      const options = (on: number) =>
        Object.fromEntries(
          ['timestamps', 'sack', 'window_scaling'].map((name) => [`net.ipv4.tcp_${name}`, on]),
        );
      lab.servers[1].sysctl(options(0));
      try {
        assert.equal(
          await new Client(lab, NAMED, 6).send(hello('b.example.com')).send(randomBytes(300_000)).echoed(),
          2,
        );
      } finally {
        lab.servers[1].sysctl(options(1));
      }
    });

    it('lets no SYN reach a server whose sender does not answer, with or without routes', async () => {
      const before = await Promise.all([NAMED, GUARDED].map(tcpOf));
      const undo = filter(lab.client, 'tcp flags & syn == syn drop');
      const deaf = [NAMED, GUARDED].flatMap((port) =>
        Array.from({ length: 20 }, () => new Client(lab, port)),
      );
      for (const [index, port] of [NAMED, GUARDED].entries()) {
        const cookies = (status) => status.tcp.outcomes.forward_cookie;
        let now = before[index];
        while (cookies(now) < cookies(before[index]) + 20) now = await tcpOf(port);
        for (const outcome of ['forward_hash', 'forward_name'])
          assert.equal(now.tcp!.outcomes[outcome], before[index].tcp!.outcomes[outcome]);
      }
      deaf.forEach(({ socket }) => socket.destroy());
      undo();
      assert.equal(await new Client(lab, GUARDED).echoed(), 2);
    });

    if (forward === 'nat') {
      it('puts a PROXY header first, with or without routes, even if that is lost', async () => {
        for (const family of FAMILIES) {
          for (const port of [PROXIED, PROXIED + 1]) {
            for (const nth of [1, 1000]) {
              const undo = filterLink(
                lab.servers[0].link,
                ['egress'],
                `meta l4proto tcp numgen inc mod 1000000 ${nth} drop`,
              );
              const client = new Client(lab, port, family).send(hello('a.example.com'));
              await client.echoed(
                `PROXY TCP${family} ${lab.client.address[family]} ${VIP[family]} ${client.port} ${port}\r\n`,
              );
              undo();
            }
          }
        }
      });
    }

    it('replaces a connection whose client has vanished, from the same port (long)', async () => {
      const old = new Client(lab, NAMED).send(hello('b.example.com'));
      await old.echoed();
      const undo = filter(lab.client, 'tcp flags & rst == rst drop', 'output');
      old.socket.resetAndDestroy();
      // By then Linux starts with a sequence number that lies outside any window of the old connection.
      await sleep(2500);
      undo();
      assert.equal(await new Client(lab, NAMED, 4, old.port).send(hello('b.example.com')).echoed(), 2);
    });

    it("passes on a router's too-big about a reply (long)", async () => {
      const distant = lab.addClient('distant', { behind: lab.addRouter('modem', { mtu: 1280 }) });
      const client = new Client({ client: distant } as Lab, NAMED).send(hello('a.example.com'));
      assert.equal(await client.send(randomBytes(100_000)).echoed(), 1);
    });

    it('is examined by doctor, on the servers in groups too', async () => {
      const { stdout } = await lab.start('doctor', '--service', `${NAMED}-4`).exited;
      assert.equal(stdout.match(/it takes TCP connections/g)?.length, 2, stdout);
    });

    if (forward === 'join') {
      it('goes on through a balancer that has never seen it, and has no agent', async () => {
        const clients = FAMILIES.flatMap((family) =>
          ['a', 'b'].map((name) => new Client(lab, NAMED, family).send(hello(`${name}.example.com`))),
        );
        await Promise.all(clients.map((each) => each.echoed()));
        const second = lab.addBalancer();
        await lab.attachOnce([], second);
        lab.routeTo(second);
        const undo = filterLink(lab.balancer.link, ['ingress', 'egress'], 'drop');
        try {
          await Promise.all(clients.map((each) => each.send(randomBytes(200_000)).echoed()));
        } finally {
          undo();
          lab.routeTo(lab.balancer);
        }
      });
    }

    it('goes on when the agent is killed, and new connections wait for the next', async () => {
      const open = new Client(lab, NAMED).send(hello('b.example.com'));
      await open.echoed();
      await lab.agent!.stop('SIGKILL');
      await open.send(randomBytes(300_000)).echoed();
      const waiting = new Client(lab, NAMED).send(hello('b.example.com'));
      while ((await tcpOf(NAMED)).tcp!.drops.no_agent === 0);
      await lab.attach(['--mode', mode]);
      assert.equal(await waiting.echoed(), 2);
      await open.send(randomBytes(1000)).echoed();
    });
  });
}

describe("TCP by name to servers on the balancer's own host (long)", () => {
  let lab: Lab;
  after(() => lab?.net.close());

  it('reaches them with a PROXY header, in either family', async function () {
    needs(this, ...LAB_TOOLS);
    lab = new Lab({ servers: 0 });
    [1, 2].forEach((n) =>
      listenTcp(lab.balancer, 8440 + n, (socket) => socket.pipe(socket).write(Buffer.of(n))),
    );
    const service = {
      listen: FAMILIES.map((family) => endpoint(VIP[family], NAMED)),
      protocols: ['tcp'],
      proxy_protocol: 'v1',
      routes: ['a', 'b'].map((group) => ({ server_name: `${group}.example.com`, group })),
      servers: [
        { address: '127.0.0.1:8441', group: 'a' },
        { address: '[::1]:8442', group: 'b' },
      ],
    };
    lab.configure({ services: [service] });
    await lab.attach();
    for (const family of FAMILIES) {
      for (const [index, name] of ['a', 'b'].entries()) {
        const client = new Client(lab, NAMED, family)
          .send(hello(`${name}.example.com`))
          .send(randomBytes(300_000));
        const header = `PROXY TCP${family} ${lab.client.address[family]} ${VIP[family]} ${client.port} ${NAMED}\r\n`;
        assert.equal(await client.echoed(header), index + 1);
      }
    }
  });
});
