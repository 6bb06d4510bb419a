// Two controllers against a real API server, through its outages and their own: scripts/long-run.sh kubernetes
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { filter } from '../../testbed/filters.js';
import { Cluster, type Pod, POOL, servicePath } from '../../testbed/kubernetes/cluster.js';
import { startWho, WHO_PORT, WhoClient } from '../../testbed/kubernetes/who.js';
import { LAB_TOOLS, type Member } from '../../testbed/lab.js';
import { cli, type Process, until } from '../../testbed/netns.js';
import { needs, needsKubernetes } from '../support/needs.js';

const PORTS = ['TCP', 'UDP'].map((protocol) => ({
  name: protocol.toLowerCase(),
  protocol,
  port: 80,
  targetPort: WHO_PORT,
}));
const LEASES = '/apis/coordination.k8s.io/v1/namespaces/quiclb-xdp/leases';
/** Longer than the Lease lasts. */
const OUTAGE_MS = 6000;

describe('two controllers', function () {
  this.timeout(300_000);
  let cluster: Cluster, client: WhoClient, pod: Pod, web: string[];
  const controllers = new Map<Member, Process>();

  const start = async (balancer: Member, options?: string[]) =>
    controllers.set(balancer, await cluster.startController(balancer, options)).get(balancer)!;
  const otherThan = (balancer: Member) => cluster.balancers.find((each) => each !== balancer)!;
  const holder = async () => (await cluster.api.get(`${LEASES}/quiclb-xdp`)).spec.holderIdentity;
  const serversOf = async (balancer: Member) =>
    (await cluster.status(balancer)).services
      .find(({ name }) => name === 'default/web:80')!
      .servers.map(({ name }) => name)
      .sort();
  const untilServers = (names: string[], balancers = cluster.balancers) =>
    Promise.all(
      balancers.map((each) =>
        until(`${each.name} to have ${names}`, async () => `${await serversOf(each)}` === `${names}`, 60_000),
      ),
    );

  /** The balancer to which the router sends each address now. */
  const neighbours = () =>
    web.map((address) =>
      cluster.balancers.find(({ link }) => cluster.router.ip(`neighbour show ${address}`).includes(link.mac)),
    );

  /** The one balancer that answers a router which knows nothing, several times over and in both families. */
  async function answerer(): Promise<Member> {
    const seen = new Set<Member | undefined>();
    for (let tries = 0; tries < 8; tries++) {
      cluster.router.ip(...web.map((address) => `neighbour flush to ${address}`));
      for (const address of web) assert.ok((await client.ask('udp', address, 80)).client);
      neighbours().forEach((each) => seen.add(each));
    }
    assert.equal(seen.size, 1);
    return [...seen][0]!;
  }

  before(async function () {
    needs(this, ...LAB_TOOLS, 'openssl', 'nft');
    await needsKubernetes(this);
    cluster = new Cluster({ balancers: 2 });
    await cluster.boot();
    client = new WhoClient(cluster.client);
    pod = await cluster.createPod('first', 'web', cluster.nodes[0]);
    await Promise.all([startWho(pod), ...cluster.balancers.map((each) => start(each))]);
    await cluster.setReady(pod);
    await cluster.createService('web', { ipFamilyPolicy: 'RequireDualStack', ports: PORTS });
    ({ addresses: web } = await cluster.settled('web'));
    await untilServers(['first']);
  });
  afterEach(function () {
    if (this.currentTest?.isFailed()) console.log(this.currentTest.err);
    if (this.currentTest?.isFailed())
      for (const [{ name }, { stderr }] of controllers) console.log(`${name}:\n${stderr.slice(-800)}`);
  });
  after(() => cluster?.net.close());

  it('may read no other Secret, and change no Service but its status', async () => {
    const can = (account: string, ...what: string[]) =>
      cluster.api.kubectl('auth', 'can-i', ...what, `--as=system:serviceaccount:quiclb-xdp:${account}`).then(
        () => true,
        () => false,
      );
    for (const account of ['controller', 'join']) {
      const asked = [
        ['list', 'secrets/quiclb-xdp'],
        ['list', 'secrets'],
        ['get', 'secrets/other'],
        ['patch', 'services'],
        ['list', 'pods'],
      ];
      assert.deepEqual(await Promise.all(asked.map((what) => can(account, ...what))), [
        true,
        false,
        false,
        false,
        false,
      ]);
    }
  });

  it('hand the addresses over within five seconds of the death of the leader', async () => {
    for (let round = 0; round < 3; round++) {
      const leader = await answerer();
      const diedAt = performance.now();
      await controllers.get(leader)!.stop('SIGKILL');
      // No client sends meanwhile, so only an announcement can tell the router.
      await until('the announcements', () => neighbours().every((each) => each === otherThan(leader)));
      const tookMs = Math.round(performance.now() - diedAt);
      console.log(`      ${tookMs} ms`);
      assert.ok(tookMs < 5000);
      await start(leader);
      assert.equal(await answerer(), otherThan(leader));
    }
  });

  it('keep the leader and its connections while a new controller takes over on its node', async () => {
    const [leader, before, held] = [await answerer(), await holder(), client.open('tcp', web[0], 80)];
    await held();
    const old = controllers.get(leader)!;
    await start(leader);
    await old.line('stands by');
    assert.equal((await old.stop()).status, 0);
    await sleep(OUTAGE_MS);
    assert.deepEqual([await answerer(), await holder(), (await held()).server], [leader, before, 'first']);
  });

  it('go on as they were while the API server is away, even if they are restarted', async () => {
    const [leader, before, held] = [await answerer(), await holder(), client.open('tcp', web[0], 80)];
    await held();
    await cluster.api.apiServer.stop('SIGKILL');
    await sleep(OUTAGE_MS);
    assert.equal(await answerer(), leader);
    for (const balancer of cluster.balancers) {
      await controllers.get(balancer)!.stop('SIGKILL');
      assert.equal((await held()).server, 'first');
      await (await start(balancer)).line('cannot watch the Services: the API server cannot be reached');
    }
    assert.equal(await answerer(), leader);

    await cluster.api.startApiServer();
    await sleep(OUTAGE_MS);
    assert.deepEqual([await answerer(), await holder(), (await held()).server], [leader, before, 'first']);
  });

  it('catch up after a 410', async () => {
    const path = '/apis/discovery.k8s.io/v1/endpointslices';
    const { resourceVersion } = (await cluster.api.get(path)).metadata;
    const stalled = otherThan(await answerer());
    const reconnect = filter(stalled, 'tcp sport 6443 drop');
    const late = await cluster.createPod('late', 'web', cluster.nodes[1]);
    await untilServers(['first', 'late'], [otherThan(stalled)]);
    // A new API server knows no changes from before its start.
    await cluster.api.apiServer.stop('SIGKILL');
    await cluster.api.startApiServer();
    assert.equal(
      (await cluster.api.get(`${path}?watch=true&resourceVersion=${resourceVersion}`)).object.code,
      410,
    );

    reconnect();
    await untilServers(['first', 'late']);
    await cluster.removePod(late);
    await untilServers(['first']);
  });

  it('have one answerer when the leader alone is cut off from the API server', async () => {
    const leader = await answerer();
    const reconnect = filter(leader, 'tcp dport 6443 drop', 'output');
    await controllers.get(leader)!.line('does not lead: another node has announced');
    assert.equal(await answerer(), otherThan(leader));
    reconnect();
  });

  it('give no address twice, and change none, while leaders stall and die', async () => {
    const names = Array.from({ length: 48 }, (_, n) => `many-${n}`);
    const shown = new Map<string, string>();
    async function look() {
      const { items } = await cluster.api.get(servicePath());
      const now = items.flatMap(
        ({ metadata, status }) =>
          status.loadBalancer.ingress?.map(({ ip }) => [metadata.name, ip]).slice(0, 1) ?? [],
      );
      assert.equal(new Set(now.map(([, ip]) => ip)).size, now.length);
      for (const [name, ip] of now) assert.equal(ip, shown.get(name) ?? shown.set(name, ip).get(name));
      return now.length;
    }
    for (const [round, signal] of (['SIGSTOP', 'SIGKILL', 'SIGSTOP'] as const).entries()) {
      const leader = await answerer();
      const batch = names.slice(16 * round, 16 * round + 16);
      const creating = Promise.all(batch.map((name) => cluster.createService(name, { ports: PORTS })));
      // In the middle of its work: at the first claim.
      await until('a claim', async () => (await cluster.api.get(LEASES)).items.length > 3 + 16 * round);
      controllers.get(leader)!.signal(signal);
      await creating;
      await until('the addresses', async () => (await look()) === 17 + 16 * round);
      await controllers.get(otherThan(leader))!.line('this node leads');
      await until('the other to lead', () => neighbours().every((each) => each === otherThan(leader)));
      if (signal === 'SIGSTOP') controllers.get(leader)!.signal('SIGCONT');
      else await start(leader);
      for (const name of batch) await cluster.settled(name);
      await look();
    }
    for (const name of names) await cluster.api.delete(servicePath(name));
    await until('the claims to go', async () => (await cluster.api.get(LEASES)).items.length === 3);
  });

  it('give an address that is asked for once it is free, and leave a Service of another class alone', async () => {
    const loadBalancerIP = '192.0.2.100';
    await cluster.createService('foreign', { ports: PORTS, loadBalancerClass: 'example.com/other' });
    await cluster.createService('holder', { ports: PORTS, loadBalancerIP });
    assert.deepEqual((await cluster.settled('holder')).addresses, [loadBalancerIP]);
    await cluster.createService('waiter', { ports: PORTS, loadBalancerIP }, undefined, 'kube-public');
    assert.deepEqual((await cluster.settled('waiter', 'NoAddress', 'kube-public')).addresses, []);

    const plain = {
      type: 'ClusterIP',
      loadBalancerClass: null,
      loadBalancerIP: null,
      allocateLoadBalancerNodePorts: null,
    };
    await cluster.api.patch(servicePath('holder'), { spec: plain });
    assert.deepEqual((await cluster.settled('waiter', 'Serving', 'kube-public')).addresses, [loadBalancerIP]);
    await until(
      'the condition to go',
      async () => !(await cluster.api.get(servicePath('holder'))).status.conditions?.length,
    );
    assert.deepEqual((await cluster.api.get(servicePath('foreign'))).status, { loadBalancer: {} });
  });

  it('keep the source ranges of a Service after a bad edit and a restart, and follow its pods', async () => {
    const stranger = cluster.addClient('stranger');
    const reaches = () =>
      stranger.run('timeout', ['1', 'bash', '--norc', '-c', `: >/dev/tcp/${web[0]}/80`]).then(
        () => true,
        () => false,
      );
    await until('the stranger to connect', reaches);
    const loadBalancerSourceRanges = [`${cluster.client.address[4]}/32`, '2001:db8::/32'];
    await cluster.api.patch(servicePath('web'), { spec: { loadBalancerSourceRanges } });
    await until('the ranges', async () => !(await reaches()));

    await cluster.api.patch(servicePath('web'), {
      metadata: { annotations: { 'quiclb-xdp/config': '{ "servers": ["192.0.2.1"] }' } },
    });
    assert.match((await cluster.settled('web', 'Invalid')).message, /servers: a Service cannot set this/);
    for (const balancer of cluster.balancers)
      await controllers
        .get(balancer)!
        .stop()
        .then(() => start(balancer));
    const next = await cluster.createPod('next', 'web', cluster.nodes[1]);
    await startWho(next);
    await cluster.setReady(next);
    await cluster.removePod(pod);
    await untilServers(['next']);
    assert.deepEqual([(await client.ask('tcp', web[0], 80)).server, await reaches()], ['next', false]);
    await cluster.api.patch(servicePath('web'), { metadata: { annotations: null } });
    await cluster.settled('web');
  });

  it('refuse a reload, and let the other commands work', async () => {
    const { status, stderr } = await cli(cluster.balancer, 'reload').exited;
    assert.deepEqual([status, /has its services from Kubernetes/.test(stderr)], [2, true]);
    assert.match((await cluster.run('status')).stdout, /the Kubernetes API.*default\/web:80.*next/s);
    assert.equal(JSON.parse((await cluster.run('config')).stdout).services[0].name, 'default/web:80');
    assert.doesNotMatch((await cli(cluster.balancer, 'doctor').exited).stdout, /ip address add/);
  });

  it('leave out the pods behind an overlay until its device is attached', async () => {
    const [node, leader] = [cluster.nodes[0], await answerer()];
    for (const [near, far, own] of [
      [leader, node, 1],
      [node, leader, 2],
    ] as const) {
      near.ip(
        `link add vx0 type vxlan id 1 local ${near.address[4]} remote ${far.address[4]} dstport 8472`,
        `address add 198.51.100.${240 + own}/30 dev vx0`,
        'link set vx0 up',
      );
    }
    leader.ip(`route replace ${node.podAddress(0)[4]}/26 via 198.51.100.242`);
    const hidden = await cluster.createPod('hidden', 'overlay', node);
    await startWho(hidden);
    await cluster.setReady(hidden);
    await cluster.createService('overlay', { ports: PORTS });
    const [address] = (await cluster.settled('overlay')).addresses;
    await until('the Event', async () =>
      /Degraded.*pod hidden is left out/.test(
        (await cluster.api.kubectl('describe', 'service', 'overlay')).stdout,
      ),
    );

    const old = controllers.get(leader)!;
    await start(leader, ['vx0', '--pool', ...POOL]);
    await old.stop();
    for (const protocol of ['udp', 'tcp'] as const)
      assert.deepEqual(await client.ask(protocol, address, 80), {
        server: 'hidden',
        client: '198.51.100.241',
      });
  });

  it('both keep routes with --announce, and neither answers ARP', async () => {
    for (const balancer of cluster.balancers) {
      await controllers.get(balancer)!.stop();
      await start(balancer, ['--pool', ...POOL, '--announce', '100']);
      const routes = () => balancer.exec('ip', 'route', 'show', 'table', 'all');
      await until('the routes', () =>
        web.every((address) => new RegExp(`^${address} .*table 100`, 'm').test(routes())),
      );
    }
    cluster.router.ip(`neighbour flush to ${web[0]}`);
    assert.equal((await client.ask('tcp', web[0], 80)).server, 'EHOSTUNREACH');
    for (const balancer of cluster.balancers) {
      cluster.router.ip(`route replace ${web[0]} via ${balancer.address[4]}`);
      assert.deepEqual(await client.ask('tcp', web[0], 80), { server: 'next', client: balancer.address[4] });
    }
  });
});
