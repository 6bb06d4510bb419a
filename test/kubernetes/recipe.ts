// Follows docs/tasks/kubernetes.md as written. No kubelet runs, so the test starts what the DaemonSets would.
import assert from 'node:assert/strict';
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Cluster } from '../../testbed/kubernetes/cluster.js';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { projectRoot, until } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { needs, needsKubernetes } from '../support/needs.js';
import { trixie } from '../support/trixie.js';

const page = readFileSync(`${projectRoot}docs/tasks/kubernetes.md`, 'utf8');
const blocks = [...page.matchAll(/^```\w+\n(.*?)^```$/gms)].map(([, text]) => text);
const [apply, describeIt] = [...page.matchAll(/`(kubectl [^`]*web[^`]*)`/g)].map(([, command]) => command);

describe('the recipe for Kubernetes', function () {
  this.timeout(600_000);
  let cluster: Cluster;
  after(() => cluster?.net.close());

  it('serves a stock nginx behind nat, and then shows it its client', async function () {
    needs(this, ...LAB_TOOLS, 'openssl');
    await needsKubernetes(this);
    const debian = await trixie(this);
    const [install, service, switchToJoin, ...untested] = blocks;
    assert.deepEqual(untested, []);

    cluster = new Cluster({ controllers: ['endpointslice-controller', 'daemonset-controller'] });
    await cluster.boot();
    const { api, net, client, balancer, nodes } = cluster;
    for (const name of ['edge-1', 'edge-2']) {
      await api.create('/api/v1/nodes', { metadata: { name } });
      // A new node is tainted until its kubelet is ready.
      await api.patch(`/api/v1/nodes/${name}`, { spec: { taints: null } });
    }
    symlinkSync(join(projectRoot, 'packaging'), join(net.folder, 'packaging'));
    await api.shell(install);
    await until('a controller for each balancer node', async () => {
      const { status } = await api.get('/apis/apps/v1/namespaces/quiclb-xdp/daemonsets/controller');
      return status.desiredNumberScheduled === 2;
    });
    await Promise.all([cluster.startController(), cluster.startJoiner(nodes[0])]);

    const [pod, site] = [await cluster.createPod('web-1', 'web', nodes[0]), createSite(net)];
    const nginx = await debian.startNginx(pod, site, {
      address: '0.0.0.0',
      port: 8443,
      server: 'listen 8443 ssl;',
    });
    await cluster.setReady(pod);
    net.file('web.yaml', service);
    await api.shell(apply);
    const [address] = (await cluster.settled('web')).addresses;
    assert.ok((await api.shell(describeIt)).stdout.includes(address));

    async function logs(mode: string, from: string): Promise<void> {
      await until(`a server under ${mode}`, async () => {
        const [{ forward, servers }] = (await cluster.status()).services;
        return (
          forward === mode &&
          servers[0]?.accepting &&
          (mode === 'nat' || servers[0].health?.verdict === 'healthy')
        );
      });
      const before = nginx.accessLog().length;
      for (const version of ['--http1.1', '--http3-only'])
        await debian.curl(client, site, { address, args: [version] });
      await until(
        `two requests from ${from}`,
        () => nginx.accessLog().slice(before).split(`request ${from} `).length > 2,
      );
    }

    await logs('nat', balancer.address[4]);
    await api.shell(switchToJoin);
    await logs('join', client.address[4]);
  });
});
