// The soak's lab, its configurations and its agent.
import { endpoint, VIP } from '../../testbed/addresses.js';
import { startExampleServer } from '../../testbed/examples.js';
import { Lab } from '../../testbed/lab.js';
import { projectRoot } from '../../testbed/netns.js';
import type { Random } from '../support/random.js';

export const METRICS = '192.0.2.2:9100';
export const SERVERS = ['web-1', 'web-2'];
export const SERVICES = [
  { name: 'proxied', target: endpoint(VIP[4], 443), family: 4 },
  { name: 'direct', target: endpoint(VIP[6], 443), family: 6 },
];
const [PROXIED, DIRECT] = SERVICES;

// A long run should not end over a busy machine.
const PATIENCE_MS = 180_000;

// Makes the agent report, on SIGUSR2, the memory that survives a collection. Resident memory alone is too coarse: the
// allocators keep and return free pages by the megabyte. `mallinfo2` has ten fields, of which the fifth and the eighth
// count the octets in use.
const MEMORY_PROBE = `
  import { createRequire } from 'node:module';
  import { getHeapStatistics } from 'node:v8';
  const koffi = createRequire(${JSON.stringify(projectRoot)})('koffi');
  const mallinfo = koffi.load('libc.so.6').func('mallinfo2', koffi.struct({ fields: 'size_t[10]' }), []);
  process.on('SIGUSR2', () => {
    gc(); gc();
    const { heapUsed, external, arrayBuffers } = process.memoryUsage();
    const { fields } = mallinfo();
    const malloc = Number(fields[4] + fields[7]);
    console.log('memory', heapUsed, malloc, external - arrayBuffers, getHeapStatistics().total_physical_size);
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

export interface Site {
  readonly lab: Lab;
  readonly random: Random;
}

export async function startSite(random: Random): Promise<Site> {
  const lab = new Lab({ forward: 'l2', links: { client: { addresses: 2 } } });
  lab.balancer.sysctl({ 'net.ipv6.conf.eth0.keep_addr_on_down': 1 });
  const site = { lab, random };
  rewriteConfiguration(site);
  const starts = lab.servers.flatMap((host) =>
    SERVICES.map(({ name }) =>
      startExampleServer(lab.net, host, lab.configFile, host.name, '--service', name),
    ),
  );
  await Promise.all(starts);
  await startAgent(site);
  return site;
}

export function rewriteConfiguration({ lab, random }: Site): void {
  lab.configure(configuration(random));
}

export async function startAgent({ lab }: Site): Promise<void> {
  lab.agent = lab.balancer.spawn(process.execPath, [
    '--expose-gc',
    `--import=data:text/javascript,${encodeURIComponent(MEMORY_PROBE)}`,
    `${projectRoot}dist/cli/main.js`,
    ...['attach', 'eth0', '-c', lab.configFile, '--metrics', METRICS],
  ]);
  await lab.agent.line('attached', { timeoutMs: PATIENCE_MS });
}

/** Signals the agent, and waits for the next line that holds `answer`. */
export function askAgent({ agent }: Lab, signal: NodeJS.Signals, answer: string): Promise<string> {
  const count = (agent.stdout + agent.stderr).split(answer).length;
  agent.signal(signal);
  return agent.line(answer, { count, timeoutMs: PATIENCE_MS });
}
