// One controller against Kubernetes' own API server and EndpointSlice controller. full.ts has the longer cases.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { Cluster, type Pod, servicePath } from '../../testbed/kubernetes/cluster.js';
import { startWho, WHO_PORT, WhoClient } from '../../testbed/kubernetes/who.js';
import { LAB_TOOLS } from '../../testbed/lab.js';
import { type Process, until } from '../../testbed/netns.js';
import { needs, needsKubernetes } from '../support/needs.js';

const port = (protocol: string) => ({
  name: protocol.toLowerCase(),
  protocol,
  port: 80,
  targetPort: WHO_PORT,
});

describe('the controller in a cluster', function () {
  this.timeout(300_000);
  let cluster: Cluster, client: WhoClient, controller: Process, first: Pod, second: Pod, web: string[];

  const serversOf = async (name: string) =>
    (await cluster.status()).services.find((service) => service.name === name)?.servers ?? [];
  const untilAccepting = (name: string, pods: string[]) =>
    until(`${name} to send its clients to ${pods}`, async () => {
      const accepting = (await serversOf(name)).filter((server) => server.accepting);
      return String(accepting.map((server) => server.name)) === String(pods);
    });
  const programId = () => /prog\/xdp id (\d+)/.exec(cluster.balancer.ip('link show eth0'))![1];

  before(async function () {
    needs(this, ...LAB_TOOLS, 'openssl');
    await needsKubernetes(this);
    cluster = new Cluster();
    await cluster.boot();
    client = new WhoClient(cluster.client);
    first = await cluster.createPod('first', 'web', cluster.nodes[0]);
    second = await cluster.createPod('second', 'web', cluster.nodes[0]);
    [controller] = await Promise.all([cluster.startController(), startWho(first), startWho(second)]);
  });
  afterEach(function () {
    if (this.currentTest?.isFailed()) console.log(controller?.stderr);
  });
  after(() => cluster?.net.close());

  it('gives a Service an address in each family, answers for them, and sends TCP and UDP to its ready pod', async () => {
    await cluster.setReady(first);
    await cluster.createService('web', {
      ipFamilyPolicy: 'RequireDualStack',
      ports: [port('TCP'), port('UDP')],
    });
    ({ addresses: web } = await cluster.settled('web'));
    assert.deepEqual(web, ['192.0.2.64', '2001:db8::100']);
    for (const name of ['default/web:80', 'default/web:80/ipv6']) await untilAccepting(name, ['first']);
    for (const protocol of ['tcp', 'udp'] as const) {
      const answers = await Promise.all(web.map((address) => client.ask(protocol, address, 80)));
      const expected = Object.values(cluster.balancer.address).map((client) => ({ server: 'first', client }));
      assert.deepEqual(answers, expected);
    }
  });

  it('drains a terminating pod, and replaces no program for it', async () => {
    const [before, held] = [programId(), client.open('tcp', web[0], 80)];
    assert.equal((await held()).server, 'first');
    await cluster.setReady(second);
    await cluster.api.delete(first.path);
    await untilAccepting('default/web:80', ['second']);
    assert.equal((await client.ask('tcp', web[0], 80)).server, 'second');
    assert.equal((await held()).server, 'first');

    await cluster.removePod(first);
    await until('the pod to go', async () => (await serversOf('default/web:80')).length === 1);
    assert.equal(programId(), before);
  });

  it("tells a Service that lacks its namespace's Secret, and joins its pod once that is there", async () => {
    const secret = {
      metadata: { name: 'quiclb-xdp' },
      stringData: { 'tunnel.key': randomBytes(16).toString('hex') },
    };
    await cluster.api.create('/api/v1/namespaces/kube-system/secrets', secret);
    const joiner = await cluster.startJoiner(cluster.nodes[0]);
    const config = { forward: 'join', tunnel: { key_file: 'tunnel.key' } };
    await cluster.createService('joined', { selector: { app: 'web' }, ports: [port('TCP')] }, config);
    const { message } = await cluster.settled('joined', 'Invalid');
    assert.match(message, /^quiclb-xdp\/config:1:\d+: tunnel.key_file: .*has no Secret named quiclb-xdp/);
    await until('the Event', async () => {
      const { items } = await cluster.api.get('/api/v1/namespaces/default/events?fieldSelector=type=Warning');
      return items.some((event) => event.involvedObject.name === 'joined' && event.message === message);
    });
    assert.equal((await client.ask('tcp', web[0], 80)).server, 'second');

    await cluster.api.create('/api/v1/namespaces/default/secrets', secret);
    const { addresses } = await cluster.settled('joined');
    await joiner.line('pod second has joined default/joined:80');
    await until(
      'its first probe',
      async () => (await serversOf('default/joined:80'))[0]?.health?.verdict === 'healthy',
    );
    assert.deepEqual(await client.ask('tcp', addresses[0], 80), {
      server: 'second',
      client: cluster.client.address[4],
    });

    await cluster.api.delete(servicePath('joined'));
    await joiner.line(/has left default\/joined:80/);
    assert.ok(![controller, joiner].some(({ stderr }) => stderr.includes(secret.stringData['tunnel.key'])));
  });
});
