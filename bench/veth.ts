// The CPU and latency that NAT adds to a datagram between namespaces, beside nftables and nginx.
// Sender, balancer and receiver share one core and never idle, so elapsed time is CPU time.
import { fetchDebian } from '../testbed/debian.js';
import { initial, longHeader, shortHeader } from '../testbed/frames.js';
import { cli, Network, type Host } from '../testbed/netns.js';
import { listening } from '../testbed/peers.js';
import { BATCH, BatchSocket } from './datagrams.js';
import { median, printTable, quantile, ratios, withSpread } from './report.js';

const [CLIENT, SERVICE, INSIDE, SERVER] = ['198.51.100.2', '198.51.100.1', '192.0.2.1', '192.0.2.21'];
const PORT = 443;
const FLOWS = 16;
const BATCHES = 1000;
const LATENCY_SAMPLES = 5000;
const CID = Buffer.from('080001010203040506', 'hex');
const PAYLOAD = shortHeader(CID, Buffer.alloc(256 - 42 - 10));

type Setup = (net: Network, balancer: Host) => Promise<unknown>;

const quiclb =
  (mode: string): Setup =>
  (net, balancer) => {
    const cid_configs = [{ conf_id: 0, sid_len: 2, nonce_len: 6 }];
    const services = [
      { listen: `${SERVICE}:${PORT}`, cid_configs, servers: [{ address: SERVER, sid: '0001' }] },
    ];
    return cli(
      balancer,
      'attach',
      'eth0',
      'eth1',
      '--oneshot',
      '--mode',
      mode,
      '-c',
      net.file('conf.json', { services }),
    ).succeeded();
  };

const nftables: Setup = (net, balancer) => {
  balancer.sysctl({ 'net.ipv4.ip_forward': 1 });
  const rules = `table ip bench {
    chain in { type nat hook prerouting priority dstnat; ip daddr ${SERVICE} udp dport ${PORT} dnat to ${SERVER}; }
    chain out { type nat hook postrouting priority srcnat; ip daddr ${SERVER} snat to ${INSIDE}; }
  }\n`;
  return balancer.run('nft', ['-f', net.file('rules.nft', rules)]);
};

const nginx: Setup = async (net, balancer) => {
  // Unpacked into the cache, since installing the package would give this host a web server.
  const root = await fetchDebian('nginx');
  const conf = `load_module ${root}/usr/lib/nginx/modules/ngx_stream_module.so;
    daemon off; master_process off; pid ${net.folder}/nginx.pid; error_log stderr;
    events { multi_accept on; }
    stream { server { listen ${SERVICE}:${PORT} udp; proxy_pass ${SERVER}:${PORT}; } }`;
  return listening(
    balancer,
    balancer.spawn(`${root}/usr/sbin/nginx`, ['-e', 'stderr', '-c', net.file('nginx.conf', conf)]),
    PORT,
  );
};

const [NFTABLES, NGINX] = ['nftables DNAT', 'nginx stream proxy'];
const SETUPS: Record<string, Setup> = {
  'nat, native XDP': quiclb('native'),
  'nat, generic XDP': quiclb('generic'),
  [NFTABLES]: nftables,
  [NGINX]: nginx,
};

class Route {
  readonly cpu: number[] = [];
  readonly latencies: number[] = [];

  constructor(
    private readonly senders: BatchSocket[],
    private readonly receiver: BatchSocket,
  ) {}

  /** With no `setup`, the client is wired straight to the server. */
  static async build(net: Network, setup?: Setup, peerGro = false): Promise<Route> {
    const [client, server] = [net.host('client'), net.host('server')];
    const ends = [
      { host: client, addresses: [`${CLIENT}/24`] },
      { host: server, addresses: [`${SERVER}/24`] },
    ];
    if (setup) {
      const host = net.host('balancer');
      net.link(ends[0], { host, addresses: [`${SERVICE}/24`] }, { peerGro });
      net.link(ends[1], { host, addresses: [`${INSIDE}/24`] }, { peerGro });
      await setup(net, host);
    } else {
      net.link(ends[0], { host: server, addresses: [`${SERVICE}/24`] }, { peerGro });
    }
    const senders = Array.from({ length: FLOWS }, () =>
      new BatchSocket(client, PAYLOAD).connect(SERVICE, PORT),
    );
    const receiver = new BatchSocket(server, PAYLOAD).bind('0.0.0.0', PORT);
    // Each flow makes its handshake, as it takes a reply for any NAT to treat a flow as established.
    for (const sender of senders) {
      sender.sendOther(initial({ dcid: Buffer.alloc(8, 0xff) }));
      receiver.answer(initial({ dcid: Buffer.alloc(0), scid: CID }));
      sender.receiveOther();
      sender.sendOther(longHeader({ dcid: CID }));
      receiver.receiveOther();
    }
    return new Route(senders, receiver);
  }

  round(): void {
    for (let i = 0; i < LATENCY_SAMPLES; i++) this.latencies.push(this.deliver(i, 1));
    let total = 0;
    for (let i = 0; i < BATCHES; i++) total += this.deliver(i, BATCH);
    this.cpu.push(total / (BATCHES * BATCH));
  }

  private deliver(flow: number, count: number): number {
    const start = process.hrtime.bigint();
    this.senders[flow % FLOWS].send(count);
    this.receiver.receive(count);
    return Number(process.hrtime.bigint() - start);
  }
}

export async function benchVeth(rounds: number): Promise<void> {
  const networks: Network[] = [];
  const build = (setup?: Setup, peerGro?: boolean): Promise<Route> =>
    Route.build(networks[networks.push(new Network()) - 1], setup, peerGro);
  try {
    const direct = await build();
    const routes = new Map<string, Route>();
    // Only native XDP needs GRO on the far ends, and it would slow the others down.
    for (const [name, setup] of Object.entries(SETUPS))
      routes.set(name, await build(setup, name.includes('native')));
    for (let round = 0; round < rounds; round++)
      for (const route of [direct, ...routes.values()]) route.round();

    const added = (name: string): number[] =>
      routes.get(name)?.cpu.map((ns, round) => ns - direct.cpu[round]) ?? [];
    printTable(
      `Added to a datagram over veth (a direct path takes ${median(direct.cpu).toFixed(0)} ns)`,
      ['Through', 'CPU, ns', 'Ratio to nginx', 'Ratio to nftables', 'Median latency, ns', '99th percentile'],
      [...routes].map(([name, { latencies }]) => {
        const compared = (peer: string): string =>
          name.startsWith('nat') ? withSpread(ratios(added(name), added(peer)), 2) : '';
        const latency = [0.5, 0.99].map((q) =>
          (quantile(latencies, q) - quantile(direct.latencies, q)).toFixed(0),
        );
        return [name, withSpread(added(name), 0), compared(NGINX), compared(NFTABLES), ...latency];
      }),
    );
  } finally {
    await Promise.all(networks.map((net) => net.close()));
  }
}
