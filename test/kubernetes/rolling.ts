// Kubernetes' own Deployment controller replaces 20 pods of stock nginx under load: scripts/long-run.sh kubernetes
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster, type Pod } from '../../testbed/kubernetes/cluster.js';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { createSite, download, PEER_TOOLS, type Site } from '../../testbed/peers.js';
import type { Nginx } from '../../testbed/trixie.js';
import { needs, needsKubernetes } from '../support/needs.js';
import { trixie, type Trixie } from '../support/trixie.js';

const REPLICAS = 20;
const PORT = 8443;
/** nginx sends a second's worth at once, so a download lasts three seconds. */
const [RATE, FILE_OCTETS] = [32 * 1024, 128 * 1024];
/** As a pod's preStop hook, which gives the balancers time to see that it is terminating. Downloads outlast it. */
const PRE_STOP_MS = 1500;
/**
 * gtlsclient's default, which `download` lowers to 10 s. After a takeover, the peers have backed off so far that those
 * would leave room for a single packet. That one is lost if a pod which is just coming or going is asked about it.
 */
const IDLE_TIMEOUT = '--timeout=30s';
const CLIENTS_OF_EACH_KIND = 6;
const PODS = '/api/v1/namespaces/default/pods';
const DEPLOYMENTS = '/apis/apps/v1/namespaces/default/deployments';
const CONTROLLERS = ['endpointslice', 'deployment', 'replicaset'].map((name) => `${name}-controller`);

/** Stands for the scheduler and the kubelets. */
class Kubelets {
  readonly nginxes: Nginx[] = [];
  readonly failures: unknown[] = [];
  private readonly pods = new Map<string, Promise<[Pod, Nginx]>>();
  private readonly ending = new Set<string>();

  constructor(
    private readonly cluster: Cluster,
    private readonly debian: Trixie,
    private readonly site: Site,
  ) {}

  /** Starts and ends what the API asks for. Returns how many pods of each version there are. */
  async turn(): Promise<string> {
    assert.deepEqual(this.failures, []);
    const { items } = await this.cluster.api.get(PODS);
    for (const { name, deletionTimestamp } of items.map(({ metadata }) => metadata)) {
      if (!this.pods.has(name))
        this.pods.set(
          name,
          this.start(name).catch((error) => Promise.reject((this.failures.push(error), error))),
        );
      if (deletionTimestamp && !this.ending.has(name))
        this.end(name).catch((error) => this.failures.push(error));
    }
    await sleep(200);
    const ready = items.filter(({ status }) =>
      status.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True'),
    );
    return `${ready.length} of ${items.length}: ${[...new Set(items.map(({ spec }) => spec.containers[0].image))]}`;
  }

  private async start(name: string): Promise<[Pod, Nginx]> {
    const { cluster } = this;
    const node = cluster.nodes[this.pods.size % cluster.nodes.length];
    await cluster.api.create(`${PODS}/${name}/binding`, { metadata: { name }, target: { name: node.name } });
    const pod = await cluster.startSandbox(name, node);
    const server = `listen ${PORT} ssl; limit_rate ${RATE};`;
    const nginx = await this.debian.startNginx(pod, this.site, { address: '0.0.0.0', port: PORT, server });
    this.nginxes.push(nginx);
    await cluster.setReady(pod);
    return [pod, nginx];
  }

  private async end(name: string): Promise<void> {
    this.ending.add(name);
    const [pod, nginx] = await this.pods.get(name)!;
    await sleep(PRE_STOP_MS);
    // The stop signal of nginx's image, on which it finishes its requests.
    await nginx.stop('SIGQUIT');
    // nginx leaves its last data to the kernel. In a takeover that waits for a balancer, and a deleted pod would lose it.
    await until("the pod's last data", () => pod.exec('ss', '-Htn', 'state', 'fin-wait-1') === '', 30_000);
    await this.cluster.removePod(pod);
  }
}

describe('a rolling update of 20 pods under load', function () {
  this.timeout(600_000);
  let cluster: Cluster;
  afterEach(() => cluster?.net.close());

  for (const forward of ['nat', 'join']) {
    const more =
      forward === 'join' ? ', though the leader dies meanwhile, and the pods log their clients' : '';
    it(`under ${forward} fails no request over TCP or HTTP/3, with clients that migrate${more}`, async function () {
      needs(this, ...LAB_TOOLS, ...PEER_TOOLS);
      await needsKubernetes(this);
      const debian = await trixie(this);
      cluster = new Cluster({ balancers: 2, controllers: CONTROLLERS });
      await cluster.boot();
      const { api, client } = cluster;
      const site = createSite(cluster.net, FILE_OCTETS);
      const kubelets = new Kubelets(cluster, debian, site);
      const leader = await cluster.startController();
      await leader.line('this node leads');
      const follower = await cluster.startController(cluster.balancers[1]);
      if (forward === 'join') await Promise.all(cluster.nodes.map((node) => cluster.startJoiner(node)));

      const stringData = { 'tunnel.key': randomBytes(16).toString('hex') };
      await api.create('/api/v1/namespaces/default/secrets', {
        metadata: { name: 'quiclb-xdp' },
        stringData,
      });
      const ports = ['TCP', 'UDP'].map((protocol) => ({
        name: protocol.toLowerCase(),
        protocol,
        port: 443,
        targetPort: PORT,
      }));
      await cluster.createService(
        'web',
        { ports },
        forward === 'join' ? { forward, tunnel: { key_file: 'tunnel.key' } } : undefined,
      );
      const template = (image: string) => ({
        metadata: { labels: { app: 'web' } },
        spec: { containers: [{ name: 'nginx', image }] },
      });
      const strategy = { rollingUpdate: { maxSurge: 2, maxUnavailable: 0 } };
      await api.create(DEPLOYMENTS, {
        metadata: { name: 'web' },
        spec: {
          replicas: REPLICAS,
          minReadySeconds: 2,
          strategy,
          selector: { matchLabels: { app: 'web' } },
          template: template('old'),
        },
      });
      const rolledOut = (image: string) =>
        until(
          `the pods of ${image}`,
          async () => (await kubelets.turn()) === `${REPLICAS} of ${REPLICAS}: ${image}`,
          240_000,
        );
      await rolledOut('old');
      const [address] = (await cluster.settled('web')).addresses;
      await until(
        'the servers',
        async () =>
          (await cluster.status()).services[0].servers.filter((each) => each.accepting).length === REPLICAS,
      );

      const kinds = {
        TCP: () => debian.curl(client, site, { address, args: ['--http1.1'] }),
        'HTTP/3': () => download(client, site, { address, args: [IDLE_TIMEOUT] }),
        migrating: () =>
          download(client, site, { address, args: [IDLE_TIMEOUT, '--change-local-addr=500ms'] }),
      };
      const [done, failed] = [{ TCP: 0, 'HTTP/3': 0, migrating: 0 }, [] as string[]];
      let isLoaded = true;
      const clients = Object.entries(kinds).flatMap(([kind, request]) =>
        Array.from({ length: CLIENTS_OF_EACH_KIND }, async (_, n) => {
          await sleep(500 * n);
          while (isLoaded)
            await request().then(
              () => done[kind]++,
              (error) => failed.push(`${kind}: ${error.message.slice(-300)}`),
            );
        }),
      );
      try {
        await until('the first requests', () => done.TCP > 0 || failed.length > 0);
        await api.patch(`${DEPLOYMENTS}/web`, { spec: { template: template('new') } });
        if (forward === 'join') {
          await until(
            'half of the update',
            async () => (await kubelets.turn(), kubelets.nginxes.length >= 1.5 * REPLICAS),
            120_000,
          );
          leader.signal('SIGKILL');
          cluster.balancer.ip('link set eth0 down');
        }
        await rolledOut('new');
      } finally {
        isLoaded = false;
        await Promise.all(clients);
      }

      console.log(`      requests: ${JSON.stringify(done)}`);
      assert.deepEqual(failed, []);
      assert.ok(Object.values(done).every((count) => count >= REPLICAS));
      assert.equal(/this node leads/.test(follower.stderr), forward === 'join');
      const logged = kubelets.nginxes.flatMap((nginx) =>
        [...nginx.accessLog().matchAll(/^request (\S+)/gm)].map(([, from]) => from),
      );
      assert.deepEqual([...new Set(logged)], [(forward === 'join' ? client : cluster.balancer).address[4]]);
    });
  }
});
