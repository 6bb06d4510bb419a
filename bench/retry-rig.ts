// The network of the Retry benchmarks: a sender, which also stands for the server, and a balancer.
//
// The balancer's end of a veth pair receives in a kernel thread of its own (threaded NAPI, Linux
// 5.12), so that thread and the balancer's process together hold all the work, and none of the
// sender's. Both share one core; the sender and its own receiving thread have another.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import type { TokenFormat } from '../src/quic/token/index.js';
import { startFlood, type Flood } from '../testbed/initial-flood.js';
import { cli, Network, type Host, type Interface, type Process } from '../testbed/netns.js';
import { listening } from '../testbed/peers.js';
import { pin, twoCpus } from './affinity.js';

export interface RetrySetup {
  /** The path of a ready-built nginx-quic-lb, to measure in place of quiclb-xdp. */
  nginxQuicLb?: string;
  /** Default `nginx-quic-lb`, the one format that both programs make. */
  format?: TokenFormat;
  /** Whether the Retry's SCID is encrypted (four-pass). Default: clear. */
  encryptedCids?: boolean;
}

export const SERVICE = { address: '192.0.2.10', port: 443 };
export const SERVER = { address: '192.0.2.21', port: 8443 };
export const KEY = '0123456789abcdef';
const IV = '0123456789ab';
/** Tokens are fetched ahead of the round that uses them. */
const TOKEN_SECONDS = 60;
/** Ports for every round, as nginx-quic-lb has by its short timeout. paths.ts times what their running out costs. */
const NAT_SOURCE = '192.0.2.128/28';

/** Needs root and two cores. */
export class RetryLab {
  readonly net = new Network();
  readonly senderCpu = twoCpus()[0];
  readonly balancerCpu = twoCpus()[1];
  readonly near: Interface;
  readonly far: Interface;
  balancer!: Process;
  /** The kernel thread that runs the XDP program. */
  receiver = 0;

  constructor() {
    const [sender, host] = [this.net.host('sender'), this.net.host('balancer')];
    // Nothing but answers may add to the sender's count of frames received.
    for (const end of [sender, host]) end.sysctl({ 'net.ipv6.conf.default.disable_ipv6': 1 });
    [this.near, this.far] = this.net.link(
      { host: sender, addresses: ['192.0.2.1/24'] },
      { host, addresses: [`${SERVICE.address}/24`] },
    );
    for (const address of ['192.0.2.1', SERVER.address])
      host.ip(`neighbour replace ${address} lladdr ${this.near.mac} dev ${this.far.name}`);
    host.gateway('192.0.2.1');
    sender.ip(`route add ${NAT_SOURCE} via ${SERVICE.address}`);
  }

  async start(setup: RetrySetup): Promise<void> {
    const { net, far } = this;
    await this.adopt(
      await (setup.nginxQuicLb ? startNginx(net, far.host, setup.nginxQuicLb) : startOurs(net, far, setup)),
    );
  }

  /** Gives a balancer that is running on `far` its core. */
  async adopt(balancer: Process): Promise<void> {
    const { near, far } = this;
    this.balancer = balancer;
    pin(this.balancer.pid, this.balancerCpu);
    const collector = await receivingThread(near);
    pin(collector, this.senderCpu);
    runFirst(collector);
    this.receiver = await receivingThread(far);
    pin(this.receiver, this.balancerCpu);
  }

  /** Returns it ready and held: it starts when its standard input ends. */
  async prepareFlood(flood: Omit<Flood, 'to' | 'held'>): Promise<Process> {
    const running = startFlood(this.near, { ...flood, to: { ...SERVICE, mac: this.far.mac }, held: true });
    await running.line('ready');
    pin(running.pid, this.senderCpu);
    return running;
  }

  /** The balancer's process and its receiving thread, so far. */
  cpuNs(): { process: number; receiver: number } {
    return { process: cpuNs(this.balancer.pid), receiver: cpuNs(this.receiver) };
  }
}

/** A veth queues only 256 frames, so the thread that takes them must not wait its turn. */
export function runFirst(thread: number): void {
  execFileSync('chrt', ['--fifo', '--pid', '1', String(thread)]);
}

async function startOurs(net: Network, link: Interface, options: RetrySetup): Promise<Process> {
  const { format = 'nginx-quic-lb', encryptedCids } = options;
  const [key, iv] = [KEY, IV].map((text) => Buffer.from(text).toString('hex'));
  const service = {
    listen: `${SERVICE.address}:${SERVICE.port}`,
    health: false,
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, ...(encryptedCids && { key }) }],
    servers: [{ address: `${SERVER.address}:${SERVER.port}`, sid: Buffer.from('01').toString('hex') }],
    retry: {
      mode: 'active',
      // Or an Initial forwarded past a starved agent would count as an answer.
      without_agent: 'drop',
      lifetime: TOKEN_SECONDS,
      token_format: format,
      ...(format === 'nginx' ? { host_key: key } : { keys: [{ seq: 0, key, iv }] }),
    },
  };
  const agent = cli(
    link.host,
    'attach',
    link.name,
    '--mode',
    'native',
    '-c',
    net.file('conf.json', { nat_source: NAT_SOURCE, services: [service] }),
  );
  await agent.line('attached');
  return agent;
}

async function startNginx(net: Network, host: Host, binary: string): Promise<Process> {
  const keys = [
    {
      retry_key_seq: 0,
      retry_token_key: KEY,
      retry_token_iv_material: IV,
      retry_token_life_time: TOKEN_SECONDS,
    },
  ];
  const retry = { retry_method: 'shared_state', retry_mode: 'active', retry_token_enc_info: keys };
  const routes = net.file('routes.json', [
    { conf_id: 0, route_mode: 'plaintext', route_ctx: { sid_len: 2 }, retry_service_ctx: retry },
  ]);
  const config = net.file(
    'nginx.conf',
    `daemon off;
    master_process off;
    worker_rlimit_nofile 16384;
    error_log /dev/null emerg;
    events { worker_connections 16384; multi_accept on; }
    stream {
      upstream servers { quic_lb_mode; server ${SERVER.address}:${SERVER.port} sid=01; }
      server {
        listen ${SERVICE.address}:${SERVICE.port} quic rcvbuf=4m;
        proxy_pass servers;
        proxy_timeout 100ms;
        quic_lb_conf_file "${routes}";
      }
    }`,
  );
  net.file('logs/error.log', '');
  const nginx = host.spawn(resolve(binary), ['-p', net.folder, '-c', config]);
  await listening(host, nginx, SERVICE.port);
  return nginx;
}

/** Moves an interface's receiving into a kernel thread, and returns that thread's id. */
async function receivingThread({ host, name }: Interface): Promise<number> {
  const threads = (): string[] =>
    execFileSync('ps', ['-e', '-o', 'pid=,comm='], { encoding: 'utf8' })
      .split('\n')
      .filter((line) => line.includes(` napi/${name}-`));
  const before = threads();
  await host.run('sh', ['-c', 'echo 1 > "$0"', `/sys/class/net/${name}/threaded`]);
  const created = threads().filter((line) => !before.includes(line));
  assert.equal(created.length, 1, "one new receiving thread (a container hides the kernel's threads)");
  return parseInt(created[0]);
}

/** Time on a CPU, of all the process's threads. */
function cpuNs(pid: number): number {
  return readdirSync(`/proc/${pid}/task`)
    .map((thread) => parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8')))
    .reduce((sum, ns) => sum + ns);
}
