// What a Retry costs, here and in nginx-quic-lb, on one core and under the same flood.
//
// The balancer's end of a veth pair receives in a kernel thread of its own (threaded NAPI, Linux
// 5.12), so that thread and the balancer's process together hold all the work, and none of the
// sender's. Both share one core; the sender and its own receiving thread have another.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { parseHeader } from '../src/quic/header.js';
import type { TokenFormat } from '../src/quic/token/index.js';
import { capture } from '../test/support/capture.js';
import { floodResult, startFlood } from '../test/support/initial-flood.js';
import { cli, Network, type Host, type Interface, type Process } from '../test/support/netns.js';
import { listening } from '../test/support/peers.js';
import { pin, twoCpus } from './affinity.js';

export interface RetryBenchOptions {
  /** The path of a ready-built nginx-quic-lb, to measure in place of quiclb-xdp. */
  nginxQuicLb?: string;
  /** Default `nginx-quic-lb`, the one format that both programs make. */
  format?: TokenFormat;
  /** Whether the Retry's SCID is encrypted (four-pass). Default: clear. */
  encryptedCids?: boolean;
  /** Initials in each round. */
  count?: number;
  rounds?: number;
}

export interface RetryRound {
  retriesPerSecond: number;
  /** Kernel and process together. */
  cpuNsEach: number;
  /** The part of that spent receiving, which includes the XDP program. */
  receiveNsEach: number;
}

const SERVICE = { address: '192.0.2.10', port: 443 };
const SERVER = '192.0.2.21:8443';
const KEY = '0123456789abcdef';
const IV = '0123456789ab';
/** Unanswered Initials: what each program's receive queue is sure to hold. */
const WINDOWS = { ours: 1024, nginx: 128 };
const UDP_PAYLOAD_START = 42;

/** Needs root and two cores. A round counts only if every Initial in it is answered. */
export async function measureRetry(options: RetryBenchOptions = {}): Promise<RetryRound[]> {
  const { count = 50_000, rounds = 5 } = options;
  const [senderCpu, balancerCpu] = twoCpus();
  const net = new Network();
  try {
    const [sender, host] = [net.host('sender'), net.host('balancer')];
    // Nothing but Retries may add to the sender's count of frames received.
    for (const end of [sender, host]) end.sysctl({ 'net.ipv6.conf.default.disable_ipv6': 1 });
    const [near, far] = net.link(
      { host: sender, addresses: ['192.0.2.1/24'] },
      { host, addresses: [`${SERVICE.address}/24`] },
    );
    for (const address of ['192.0.2.1', '192.0.2.21'])
      host.ip(`neighbour replace ${address} lladdr ${near.mac} dev ${far.name}`);
    host.gateway('192.0.2.1');

    const balancer = await (options.nginxQuicLb
      ? startNginx(net, host, options.nginxQuicLb)
      : startOurs(net, far, options));
    pin(balancer.pid, balancerCpu);
    const collector = await receivingThread(near);
    pin(collector, senderCpu);
    // A veth queues only 256 answers, so their collector must not wait its turn.
    execFileSync('chrt', ['--fifo', '--pid', '1', String(collector)]);
    const receiver = await receivingThread(far);
    pin(receiver, balancerCpu);

    const window = options.nginxQuicLb ? WINDOWS.nginx : WINDOWS.ours;
    /** The seconds that it took, unless an answer is missing. */
    const flood = async (initials: number): Promise<number | undefined> => {
      const before = await framesReceived(near);
      const running = startFlood(near, {
        to: { ...SERVICE, mac: far.mac },
        count: initials,
        seconds: 60,
        window,
      });
      pin(running.pid, senderCpu);
      const { seconds } = await floodResult(running);
      return (await framesReceived(near)) - before === initials ? seconds : undefined;
    };

    // This also warms the JIT up.
    const sample = await capture(near, 'udp dst portrange 1024-1039');
    await flood(count / 2);
    const answers = await sample.stop();
    assert.ok(answers.length > 0 && answers.every(isRetry), 'the answers are Retries');

    const results: RetryRound[] = [];
    for (let attempt = 0; results.length < rounds; attempt++) {
      assert.ok(attempt < 4 * rounds, 'answers keep getting lost; is the machine busy?');
      const [processBefore, receiverBefore] = [cpuNs(balancer.pid), cpuNs(receiver)];
      const seconds = await flood(count);
      if (seconds === undefined) continue;
      const receiveNsEach = (cpuNs(receiver) - receiverBefore) / count;
      const cpuNsEach = receiveNsEach + (cpuNs(balancer.pid) - processBefore) / count;
      results.push({ retriesPerSecond: count / seconds, cpuNsEach, receiveNsEach });
    }
    return results;
  } finally {
    await net.close();
  }
}

async function startOurs(net: Network, link: Interface, options: RetryBenchOptions): Promise<Process> {
  const { format = 'nginx-quic-lb', encryptedCids } = options;
  const [key, iv] = [KEY, IV].map((text) => Buffer.from(text).toString('hex'));
  const service = {
    listen: `${SERVICE.address}:${SERVICE.port}`,
    forward: 'dnat',
    health: false,
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, ...(encryptedCids && { key }) }],
    servers: [{ address: SERVER, sid: '0001' }],
    retry: {
      mode: 'active',
      // Or an Initial forwarded past a starved agent would count as an answer.
      without_agent: 'drop',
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
    net.file('conf.json', { services: [service] }),
  );
  await agent.line('attached');
  return agent;
}

async function startNginx(net: Network, host: Host, binary: string): Promise<Process> {
  const keys = [{ retry_key_seq: 0, retry_token_key: KEY, retry_token_iv_material: IV }];
  const retry = { retry_method: 'shared_state', retry_mode: 'active', retry_token_enc_info: keys };
  const routes = net.file('routes.json', [
    { conf_id: 0, route_mode: 'plaintext', route_ctx: { sid_len: 2 }, retry_service_ctx: retry },
  ]);
  const config = net.file(
    'nginx.conf',
    `daemon off;
    master_process off;
    error_log /dev/null emerg;
    events { worker_connections 4096; multi_accept on; }
    stream {
      upstream servers { quic_lb_mode; server ${SERVER} sid=01; }
      server {
        listen ${SERVICE.address}:${SERVICE.port} quic rcvbuf=4m;
        proxy_pass servers;
        quic_lb_conf_file "${routes}";
      }
    }`,
  );
  net.file('logs/error.log', '');
  const nginx = host.spawn(resolve(binary), ['-p', net.folder, '-c', config]);
  await listening(host, nginx, SERVICE.port);
  return nginx;
}

function isRetry(frame: Buffer): boolean {
  const header = parseHeader(frame.subarray(UDP_PAYLOAD_START));
  return header?.form === 'long' && header.type === 'retry';
}

async function framesReceived({ host, name }: Interface): Promise<number> {
  return Number((await host.run('cat', [`/sys/class/net/${name}/statistics/rx_packets`])).stdout);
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
