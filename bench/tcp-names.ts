// What TCP by name costs the balancer's host, beside nginx's ssl_preread: for a connection, and for a gigabyte.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Socket } from 'node:net';
import { close, libc, libcFunction, socket } from '../src/kernel/libc.js';
import { PollSet } from '../src/kernel/poll.js';
import { helloFor, POST_QUANTUM_SHARE, recordsOf } from '../testbed/client-hello.js';
import { fetchDebian } from '../testbed/debian.js';
import type { Lab } from '../testbed/lab.js';
import { until, type Process } from '../testbed/netns.js';
import { dial, socketAddress } from '../testbed/tcp.js';
import { pin, twoCpus } from './affinity.js';
import { printTable, ratios, withSpread } from './report.js';
import { cpuSpent, giveCore, senderAndBalancer, SERVER, SERVICE, type Pinned } from './retry-rig.js';

/** As a browser's: two segments, with the name in the second. */
const HELLO = recordsOf(helloFor('www.example.com', POST_QUANTUM_SHARE + 500, ['h2']));
const ANSWER = Buffer.alloc(1000);
const [BATCH, BATCHES] = [32, 250];
const DOWNLOAD = Buffer.alloc(128 << 20);
const PATIENCE_MS = 5000;
const [AF_INET, SOCK_STREAM, MSG_WAITALL] = [2, 1, 0x100];

const listen = libcFunction<(fd: number, backlog: number) => number>('int listen(int, int)');
const accept = libcFunction<(fd: number, address: null, length: null) => number>(
  'int accept(int, void *, void *)',
);
const inbox = Buffer.alloc(4096);

function startOurs(lab: Lab): Promise<Process> {
  const servers = [{ address: `${SERVER.address}:${SERVER.port}`, group: 'web' }];
  const routes = [{ server_name: '*.example.com', group: 'web' }];
  const listen = `${SERVICE.address}:${SERVICE.port}`;
  lab.configure({ services: [{ listen, protocols: ['tcp'], health: false, routes, servers }] });
  return lab.attach(['--mode', 'native']);
}

/** With `offloads`, its card cuts segments and fills in checksums, as a real one does. XDP has no use for that. */
async function startNginx(lab: Lab, offloads: boolean): Promise<Process> {
  const root = await fetchDebian('nginx');
  const conf = `load_module ${root}/usr/lib/nginx/modules/ngx_stream_module.so;
    daemon off; master_process off; pid ${lab.net.folder}/nginx.pid; error_log stderr;
    events { multi_accept on; }
    stream {
      map $ssl_preread_server_name $pool { hostnames; *.example.com web; }
      upstream web { server ${SERVER.address}:${SERVER.port}; }
      server { listen ${SERVICE.port}; ssl_preread on; proxy_pass $pool; }
    }`;
  if (offloads) lab.balancer.exec('ethtool', '-K', 'eth0', 'tx', 'on');
  const nginx = lab.balancer.spawn(`${root}/usr/sbin/nginx`, [
    '-e',
    'stderr',
    '-c',
    lab.net.file('nginx.conf', conf),
  ]);
  await until('nginx', () => lab.balancer.exec('ss', '-Htln') !== '');
  return nginx;
}

const CONTENDERS: Record<string, (lab: Lab) => Promise<Process>> = {
  'quiclb-xdp, nat': startOurs,
  nginx: (lab) => startNginx(lab, true),
  'nginx, with no offloads': (lab) => startNginx(lab, false),
};

function waitFor(fd: number, what: 'readable' | 'writable'): void {
  const set = new PollSet([fd], what);
  set.wait(PATIENCE_MS);
  assert.ok(set.isReady(0), 'a connection has stalled');
}

/** This process is the clients and the server, on the far side of the balancer's one link. */
class Rig {
  private readonly listener: number;

  constructor(
    private readonly lab: Lab,
    private readonly pinned: Pinned,
  ) {
    const address = socketAddress(SERVER.address, SERVER.port);
    lab.client.ip(`address add ${SERVER.address} dev lo`);
    this.listener = lab.client.enter(() => socket(AF_INET, SOCK_STREAM, 0));
    assert.equal(libc.bind(this.listener, address, address.length) + listen(this.listener, 1024), 0);
    lab.client.onRemove(() => close(this.listener));
  }

  /** Each has its ClientHello answered, and is closed by both ends. */
  connectionsPerSecond(): number {
    const before = this.spent();
    for (let batch = 0; batch < BATCHES; batch++) {
      const { clients, servers } = this.open(BATCH);
      for (const fd of servers) {
        libc.send(fd, ANSWER, ANSWER.length, 0);
        close(fd);
      }
      for (const fd of clients) {
        for (const expected of [ANSWER.length, 0]) {
          waitFor(fd, 'readable');
          assert.equal(libc.recv(fd, inbox, inbox.length, 0), expected);
        }
        close(fd);
      }
    }
    return (BATCH * BATCHES) / (this.spent() - before);
  }

  async secondsPerGigabyte(): Promise<number> {
    const before = this.spent();
    const { clients, servers } = this.open(1);
    const client = new Socket({ fd: clients[0] });
    new Socket({ fd: servers[0] }).resume().end(DOWNLOAD);
    await once(client.resume(), 'close');
    assert.equal(client.bytesRead, DOWNLOAD.length);
    return (this.spent() - before) / (DOWNLOAD.length / 1e9);
  }

  private open(count: number): { clients: number[]; servers: number[] } {
    const { client } = this.lab;
    const from = this.lab.balancer.upstream!.address[4];
    const clients = Array.from({ length: count }, () => dial(client, { from, ...SERVICE }));
    for (const fd of clients) {
      waitFor(fd, 'writable');
      assert.equal(libc.send(fd, HELLO, HELLO.length, 0), HELLO.length);
    }
    const servers = clients.map(() => {
      waitFor(this.listener, 'readable');
      const fd = accept(this.listener, null, null);
      assert.equal(libc.recv(fd, inbox, HELLO.length, MSG_WAITALL), HELLO.length);
      return fd;
    });
    return { clients, servers };
  }

  /** In seconds. */
  private spent(): number {
    const { process, receiver } = cpuSpent(this.pinned);
    return (process + receiver) / 1e9;
  }
}

export async function benchTcpNames(rounds: number): Promise<void> {
  const labs = Object.keys(CONTENDERS).map(() => senderAndBalancer());
  try {
    const rigs: Rig[] = [];
    for (const [index, start] of Object.values(CONTENDERS).entries())
      rigs.push(new Rig(labs[index], await giveCore(labs[index], await start(labs[index]))));
    pin(process.pid, twoCpus()[0]);
    const [rates, costs] = [rigs.map((): number[] => []), rigs.map((): number[] => [])];
    // The first round warms the JIT up.
    for (const rig of rigs) rig.connectionsPerSecond();
    for (let round = 0; round < rounds; round++) {
      for (const [index, rig] of rigs.entries()) {
        rates[index].push(rig.connectionsPerSecond());
        costs[index].push(await rig.secondsPerGigabyte());
      }
    }
    printTable(
      "TCP by name: the CPU of the balancer's process and of the kernel's receiving thread",
      [
        'Through',
        'Connections a second of CPU',
        'Ours, as a ratio',
        'Seconds for a gigabyte',
        'Ours, as a ratio',
      ],
      Object.keys(CONTENDERS).map((name, index) => [
        name,
        withSpread(rates[index], 0),
        index > 0 ? withSpread(ratios(rates[0], rates[index]), 2) : '',
        withSpread(costs[index], 2),
        index > 0 ? withSpread(ratios(costs[0], costs[index]), 2) : '',
      ]),
    );
  } finally {
    pin(process.pid, twoCpus().join('-'));
    await Promise.all(labs.map((lab) => lab.net.close()));
  }
}
