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
import { onSubnet } from '../testbed/addresses.js';
import { startFlood, type Flood } from '../testbed/initial-flood.js';
import { Lab } from '../testbed/lab.js';
import type { Host, Interface, Network, Process } from '../testbed/netns.js';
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

export const SERVICE = { address: onSubnet(1, 2)[4], port: 443 };
export const SERVER = { address: onSubnet(1, 21)[4], port: 8443 };
export const KEY = '0123456789abcdef';
const IV = '0123456789ab';
/** Tokens are fetched ahead of the round that uses them. */
const TOKEN_SECONDS = 60;
/** Ports for every round, as nginx-quic-lb has by its short timeout. paths.ts times what their running out costs. */
const NAT_SOURCE = '192.0.2.128/28';

/** Its client is the sender, and its balancer is at the other end of one veth pair. */
export function senderAndBalancer(): Lab {
  // Without IPv6, nothing but answers adds to the sender's count of frames received.
  const lab = new Lab({ balancers: 0, servers: 0, families: [4] });
  const { link, upstream } = lab.addBalancer({ behind: lab.client });
  for (const address of [upstream!.address[4], SERVER.address])
    lab.balancer.ip(`neighbour replace ${address} lladdr ${link.peer.mac} dev ${link.name}`);
  lab.client.ip(`route add ${NAT_SOURCE} via ${SERVICE.address}`);
  return lab;
}

/** A running balancer that has a core to itself. */
export interface Pinned {
  /** The sender's end of the link, and the balancer's. */
  readonly near: Interface;
  readonly far: Interface;
  readonly balancer: Process;
  /** The kernel thread that runs the XDP program. */
  readonly receiver: number;
}

/** Needs root and two cores. */
export async function giveCore(lab: Lab, balancer: Process): Promise<Pinned> {
  const [senderCpu, balancerCpu] = twoCpus();
  const [far, near] = [lab.balancer.link, lab.balancer.link.peer];
  pin(balancer.pid, balancerCpu);
  const collector = await receivingThread(near);
  pin(collector, senderCpu);
  runFirst(collector);
  const receiver = await receivingThread(far);
  pin(receiver, balancerCpu);
  return { near, far, balancer, receiver };
}

export async function startRetrying(lab: Lab, setup: RetrySetup): Promise<Pinned> {
  const { nginxQuicLb } = setup;
  return giveCore(
    lab,
    await (nginxQuicLb ? startNginx(lab.net, lab.balancer, nginxQuicLb) : startOurs(lab, setup)),
  );
}

/** Returns it ready and held: it starts when its standard input ends. */
export async function prepareFlood(
  { near, far }: Pinned,
  flood: Omit<Flood, 'to' | 'held'>,
): Promise<Process> {
  const running = startFlood(near, { ...flood, to: { ...SERVICE, mac: far.mac }, held: true });
  await running.line('ready');
  pin(running.pid, twoCpus()[0]);
  return running;
}

/** The balancer's process and its receiving thread, so far. */
export function cpuSpent({ balancer, receiver }: Pinned): { process: number; receiver: number } {
  return { process: cpuNs(balancer.pid), receiver: cpuNs(receiver) };
}

/** A veth queues only 256 frames, so the thread that takes them must not wait its turn. */
export function runFirst(thread: number): void {
  execFileSync('chrt', ['--fifo', '--pid', '1', String(thread)]);
}

function startOurs(lab: Lab, options: RetrySetup): Promise<Process> {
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
  lab.configure({ nat_source: NAT_SOURCE, services: [service] });
  return lab.attach(['--mode', 'native']);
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
