// How soon a change of an endpoint reaches a client, and the controller's memory, in a large cluster and a smaller one.
// The API server is real. The EndpointSlices are written here, as 10,000 pods would keep both cores busy for minutes.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { grouped } from '../src/config/values/text.js';
import { Cluster } from '../testbed/kubernetes/cluster.js';
import type { ApiObject } from '../testbed/kubernetes/control-plane.js';
import { type Process, until } from '../testbed/netns.js';
import { median, printTable } from './report.js';

const SIZES = [50, 500];
const PODS = 20;
const [PORT, TARGET_PORT] = [443, 8443];
/** Documentation has too few IPv4 addresses. */
const POOL = '2001:db8::1:0/112';
const SLICES = '/apis/discovery.k8s.io/v1/namespaces/default/endpointslices';
const CHURN_MS = 200;

const ECHO = `
  import { createSocket } from 'node:dgram';
  for (const address of process.argv.slice(1)) {
    const socket = createSocket('udp6', (_, from) => socket.send(address, from.port, from.address));
    socket.bind(${TARGET_PORT}, address, () => console.log('listening'));
  }`;

// Each datagram has a new port, and so is a new client's. It prints when another server than before has answered.
const WATCHER = `
  import { createSocket } from 'node:dgram';
  let last;
  setInterval(() => {
    const socket = createSocket('udp6', (answer) => {
      if (String(answer) !== last) console.log((last = String(answer)), Number(process.hrtime.bigint() / 1000n));
    });
    socket.send('?', ${PORT}, process.argv[1]);
    setTimeout(() => socket.close(), 100);
  }, 10);`;

const podAddress = (service: number, pod: number): string => `2001:db8:a:1::${service + 1}:${pod + 1}`;

function endpoint(service: number, pod: number, ready = true): object {
  const targetRef = { kind: 'Pod', namespace: 'default', name: `web-${service}-5d8f7c6b9d-${pod}` };
  return { addresses: [podAddress(service, pod)], conditions: { ready }, nodeName: 'node-1', targetRef };
}

/** All carry TCP and QUIC, but the first has plain UDP in place of QUIC, so that an echo can serve it. */
async function createService(cluster: Cluster, number: number): Promise<void> {
  const ports = [
    { name: 'tcp', protocol: 'TCP', port: PORT, targetPort: TARGET_PORT },
    {
      name: 'udp',
      protocol: 'UDP',
      port: PORT,
      targetPort: TARGET_PORT,
      appProtocol: number === 0 ? 'udp' : 'quic',
    },
  ];
  const { metadata }: ApiObject = await cluster.createService(`web-${number}`, {
    ipFamilies: ['IPv6'],
    ports,
  });
  const { name, uid } = metadata;
  await cluster.api.create(SLICES, {
    metadata: {
      name,
      labels: {
        'kubernetes.io/service-name': name,
        'endpointslice.kubernetes.io/managed-by': 'endpointslice-controller.k8s.io',
      },
      ownerReferences: [{ apiVersion: 'v1', kind: 'Service', name, uid }],
    },
    addressType: 'IPv6',
    ports: ports.map(({ name, protocol }) => ({ name, protocol, port: TARGET_PORT })),
    endpoints: Array.from({ length: PODS }, (_, pod) => endpoint(number, pod, number !== 0 || pod === 0)),
  });
}

/** Replaces the one ready pod of a Service by a new pod. */
function replacePod(cluster: Cluster, service: number, pod: number): Promise<unknown> {
  const others = Array.from({ length: PODS - 1 }, (_, at) => endpoint(service, 1 + at, service !== 0));
  return cluster.api.patch(`${SLICES}/web-${service}`, { endpoints: [endpoint(service, pod), ...others] });
}

/** Milliseconds from the request that changes the slice to the new pod's first answer. */
async function timeChanges(cluster: Cluster, watcher: Process, pods: readonly number[]): Promise<number[]> {
  const times = [];
  for (const [round, pod] of pods.entries()) {
    // Uneven pauses, so that the changes meet the agent's periodic work at every phase.
    await sleep(300 + ((round * 370) % 900));
    const start = Number(process.hrtime.bigint() / 1000n);
    await replacePod(cluster, 0, pod);
    const [, end] = (await watcher.line(`${podAddress(0, pod)} `)).split(' ');
    times.push((Number(end) - start) / 1000);
  }
  return times;
}

async function measure(services: number, rounds: number): Promise<string[]> {
  const cluster = new Cluster({ controllers: [] });
  try {
    await cluster.boot();
    for (let number = 0; number < services; number++) await createService(cluster, number);
    const newPods = Array.from({ length: 2 * rounds }, (_, round) => PODS + round);
    const addresses = [0, ...newPods].map((pod) => podAddress(0, pod));
    const [node] = cluster.nodes;
    node.ip(...addresses.map((address) => `address add ${address} dev lo nodad`));
    await node.node(ECHO, ...addresses).line('listening', { count: addresses.length });

    const startedAt = performance.now();
    const controller = await cluster.startController(cluster.balancer, ['--pool', POOL]);
    const isServing = ({ status }: ApiObject): boolean => status.conditions?.[0].reason === 'Serving';
    const allServe = async (): Promise<boolean> => {
      await sleep(1000);
      return (await cluster.api.get('/api/v1/services')).items.filter(isServing).length === services;
    };
    await until(() => `all Services: ${controller.stderr}`, allServe, 300_000);
    const startSeconds = (performance.now() - startedAt) / 1000;

    const watcher = cluster.client.node(WATCHER, (await cluster.settled('web-0')).addresses[0]);
    await watcher.line(`${podAddress(0, 0)} `);
    const programOf = (): string | undefined =>
      /prog\/xdp id \d+/.exec(cluster.balancer.ip('link show eth0'))?.[0];
    const program = programOf();
    const quiet = await timeChanges(cluster, watcher, newPods.slice(0, rounds));
    let turn = 0;
    const churn = setInterval(
      () => void replacePod(cluster, 1 + (++turn % (services - 1)), PODS + turn),
      CHURN_MS,
    );
    const busy = await timeChanges(cluster, watcher, newPods.slice(rounds)).finally(() =>
      clearInterval(churn),
    );
    assert.equal(programOf(), program, 'a change of an endpoint has replaced the program');
    assert.doesNotMatch(controller.stderr, /^error|does not lead|^the path to/m);

    const peak =
      Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${controller.pid}/status`, 'utf8'))?.[1]) / 1024;
    const figures = [quiet, busy].flatMap((times) => [median(times), Math.max(...times)]);
    return [
      grouped(services),
      grouped(services * PODS),
      ...[...figures, peak, startSeconds].map((each) => each.toFixed(0)),
    ];
  } finally {
    await cluster.net.close();
  }
}

export async function benchKubernetes(rounds: number, sizes = SIZES): Promise<void> {
  const rows = [];
  for (const services of sizes) rows.push(await measure(services, rounds));
  const header = [
    'Services',
    'Endpoints',
    'A change, ms',
    'Worst',
    'Beside 5 others a second',
    'Worst',
    'Peak MiB',
    'All new Services served, s',
  ];
  printTable('Kubernetes', header, rows);
}
