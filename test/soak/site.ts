// The soak's network and configurations:  client - router - lan - { balancer, web-1, web-2 }
import { chmodSync, renameSync } from 'node:fs';
import { startExampleServer } from '../../testbed/examples.js';
import { Network, projectRoot, type Process } from '../../testbed/netns.js';
import type { Random } from '../support/random.js';

export const METRICS = '192.0.2.2:9100';
export const SERVERS = ['web-1', 'web-2'];
export const SERVICES = [
  { name: 'proxied', target: '203.0.113.10:443', from: '198.51.100.1', moveTo: '198.51.100.2' },
  { name: 'direct', target: '[2001:db8:f::10]:443', from: '2001:db8:c::1', moveTo: '2001:db8:c::2' },
];
const [PROXIED, DIRECT] = SERVICES;

// A long run should not end over a busy machine.
const PATIENCE_MS = 180_000;

// Makes the agent report, on SIGUSR2, the memory that survives a collection, the heap's size and that of its views.
const HEAP_PROBE = `process.on('SIGUSR2', () => {
  gc(); gc();
  const { heapUsed, heapTotal, external, arrayBuffers } = process.memoryUsage();
  console.log('heap', heapUsed + arrayBuffers, heapTotal, external - arrayBuffers);
})`;

/** Each differs in ways that no connection should notice. */
function configuration(random: Random): object {
  const servers = (address: (n: number) => string): object[] =>
    random.shuffled([
      ...SERVERS.map((name, i) => ({
        name,
        address: address(21 + i),
        sid: `000${i + 1}`,
        weight: random.int(1, 3),
      })),
      ...(random.chance(0.5) ? [{ address: address(random.int(30, 39)), sid: '0009', down: true }] : []),
    ]);
  const keys = random
    .shuffled([0, 1])
    .map((seq) => ({ seq, key: `0${seq}`.repeat(16), iv: 'a5'.repeat(12) }));
  const common = { idle_timeout: '60s', health: { interval: '250ms' } };
  const visitor = {
    listen: `203.0.113.11:${random.int(1, 999)}`,
    forward: random.pick(['nat', 'dnat', 'ipip', 'gue']),
    servers: [{ address: '192.0.2.21' }],
  };
  const services = [
    {
      ...common,
      name: PROXIED.name,
      listen: PROXIED.target,
      proxy_protocol: true,
      cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 7, key: '5a'.repeat(16) }],
      servers: servers((n) => `192.0.2.${n}:8443`),
      retry: { token_format: 'shared-state', keys, lifetime: '60s', auto: { on_rate: 4 } },
    },
    {
      ...common,
      name: DIRECT.name,
      listen: DIRECT.target,
      forward: 'l2',
      cid_configs: [{ conf_id: 2, sid_len: 2, nonce_len: 14, key: 'c3'.repeat(16) }],
      servers: servers((n) => `2001:db8::${n}`),
      retry: { token_format: 'no-shared-state', lifetime: '60s', auto: { on_rate: 4 } },
    },
  ];
  return { services: random.shuffled(random.chance(0.5) ? [...services, visitor] : services) };
}

export class Site {
  readonly net = new Network();
  readonly client = this.net.host('client');
  readonly balancer = this.net.host('balancer');
  private readonly router = this.net.router('router');
  private readonly lan = this.net.bridge('lan');
  readonly balancerLink = this.lan.connect(this.balancer, ['192.0.2.2/24', '2001:db8::2/64']);
  readonly serverLinks = SERVERS.map((name, i) =>
    this.lan.connect(this.net.host(name), [`192.0.2.${21 + i}/24`, `2001:db8::${21 + i}/64`]),
  );
  agent!: Process;
  private readonly file = `${this.net.folder}/conf.json`;

  constructor(readonly random: Random) {
    this.lan.connect(this.router, ['192.0.2.1/24', '2001:db8::1/64']);
    const addresses = ['198.51.100.1/24', '198.51.100.2/24', '2001:db8:c::1/64', '2001:db8:c::2/64'];
    this.net.link(
      { host: this.client, addresses },
      { host: this.router, addresses: ['198.51.100.100/24', '2001:db8:c::100/64'] },
    );
    this.client.gateway('198.51.100.100', '2001:db8:c::100');
    this.router.ip('route add 203.0.113.0/24 via 192.0.2.2', 'route add 2001:db8:f::/64 via 2001:db8::2');
    this.balancer.sysctl({ 'net.ipv6.conf.eth0.keep_addr_on_down': 1 });
    this.addBalancerRoutes();
    for (const { host } of this.serverLinks) {
      host.gateway('192.0.2.1', '2001:db8::1');
      host.ip('address add 2001:db8:f::10/128 dev lo');
    }
    this.rewriteConfiguration();
  }

  addBalancerRoutes(): void {
    this.balancer.gateway('192.0.2.1', '2001:db8::1');
  }

  rewriteConfiguration(): void {
    const draft = this.net.file('conf.json.new', configuration(this.random));
    chmodSync(draft, 0o600);
    renameSync(draft, this.file);
  }

  async startServers(): Promise<void> {
    const starts = this.serverLinks.flatMap(({ host }) =>
      SERVICES.map(({ name }) => startExampleServer(this.net, host, this.file, host.name, '--service', name)),
    );
    await Promise.all(starts);
  }

  async startAgent(): Promise<void> {
    this.agent = this.balancer.spawn(process.execPath, [
      '--expose-gc',
      `--import=data:text/javascript,${encodeURIComponent(HEAP_PROBE)}`,
      `${projectRoot}dist/cli/main.js`,
      ...['attach', 'eth0', '-c', this.file, '--metrics', METRICS],
    ]);
    await this.agent.line('attached', { timeoutMs: PATIENCE_MS });
  }

  /** Signals the agent, and waits for the next line that holds `answer`. */
  askAgent(signal: NodeJS.Signals, answer: string): Promise<string> {
    const count = (this.agent.stdout + this.agent.stderr).split(answer).length;
    this.agent.signal(signal);
    return this.agent.line(answer, { count, timeoutMs: PATIENCE_MS });
  }
}
