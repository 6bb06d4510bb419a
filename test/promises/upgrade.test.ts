// A release attaches and serves; today's code takes over under traffic. Only commands, packets and
// HTTP are used, so nothing here depends on how either lays out its state. The tests are steps of one story.
//
// web-1 is drained before the upgrade, so the hash never gives it: whatever stays there was remembered.
import assert from 'node:assert/strict';
import { STATE_VERSION } from '../../src/balancer/manifest.js';
import { Lab } from '../../testbed/lab.js';
import { projectRoot as today, until } from '../../testbed/netns.js';
import { RELEASE, RELEASES } from '../../testbed/release.js';
import { needs, needsRelease } from '../support/needs.js';
import { assertKept, jsonFields, metricNames } from './compare.js';
import {
  attach,
  decap,
  metricsOf,
  newConnection,
  openEveryKind,
  output,
  SERVICES,
  setUp,
  start,
  startServers,
} from './every-mode.js';
import { keepBusy } from './peers.js';

for (const { commit, stateVersion } of RELEASES)
  describe(`an upgrade from ${commit}, under traffic`, function () {
    upgradeFrom.call(this, commit, stateVersion);
  });

function upgradeFrom(commit, stateVersion) {
  this.timeout(180_000);
  let release, lab, servers, oldAgent, stopTraffic, released, current;
  let busy, silent, rebinding, changingCid, halfOpen;

  const run = (root, ...args) => output(root, lab.balancer, ...args);
  const exchange = (connections) => Promise.all(connections.map((each) => each.exchange()));
  const assertUnharmed = (connections) =>
    assert.deepEqual(
      connections.flatMap(({ faults }) => faults.slice(0, 1)),
      [],
    );
  const openNew = (count) =>
    Promise.all(
      SERVICES.flatMap((service) =>
        Array.from({ length: count }, () => newConnection(lab, service, false).open()),
      ),
    );

  /** What a tree's commands and agent say to programs. */
  async function observe(root) {
    const filter = ['--service', 'nat-4', '--outcome', 'forward_cid', '--count', '1'];
    const trace = start(root, lab.balancer, 'trace', 'eth0', ...filter, '--json');
    const [metrics, ...texts] = await Promise.all([
      metricsOf(lab),
      run(root, 'status', '--json'),
      trace.line(/^\{/),
      output(root, lab.servers[0], 'decap', 'eth0', '--status', '--json'),
    ]);
    const [status, traced, unwrapped] = texts.map((text) => JSON.parse(text));
    return { metrics, status, traced, decap: unwrapped };
  }

  before(async function () {
    needs(this, 'root', 'ip', 'ethtool', '/dev/net/tun');
    release = needsRelease(this, commit);
    lab = new Lab({ services: SERVICES.map(({ address }) => address) });
    setUp(lab);
    [oldAgent, servers] = await Promise.all([attach(lab, release), startServers(lab, release)]);
    [busy, silent, rebinding, changingCid] = [
      await openEveryKind(lab),
      await openEveryKind(lab),
      await openEveryKind(lab),
      await openEveryKind(lab),
    ];
    stopTraffic = keepBusy(busy);
    await run(release, 'drain', 'eth0', 'web-1');
    await run(release, 'retry', 'eth0', 'active');
    halfOpen = SERVICES.map((service) => newConnection(lab, service, true));
    for (const connection of halfOpen) assert.equal(await connection.dial(), false, 'no Retry came');
    released = await observe(release);
  });

  after(() => lab?.net.close());

  if (stateVersion < STATE_VERSION) {
    it('says to run attach, until the state is upgraded', async () => {
      for (const command of ['status', 'drain web-2', 'retry inactive', 'trace', 'connections', 'doctor']) {
        const [name, ...args] = command.split(' ');
        await assert.rejects(
          run(today, name, 'eth0', ...args),
          /earlier release.*quiclb-xdp attach eth0 -c /s,
        );
      }
    });
  } else {
    it("reads the release's state before it takes over", async () => {
      const [balancer] = JSON.parse(await run(today, 'status', '--json')).balancers;
      assert.equal(balancer.id, released.status.balancers[0].id);
      for (const { servers, retry } of balancer.services) {
        assert.deepEqual([...servers.map(({ state }) => state), retry.active], ['drained', 'up', true]);
      }
    });
  }

  it('rehearses a reload before it takes over, as the .deb does', async () => {
    assert.match(await run(today, 'reload', 'eth0', '--dry-run'), /^eth0 was not reloaded/m);
  });

  it("takes over, and the release's agent ends", async () => {
    await attach(lab, today);
    await until("the release's agent to end", () => !oldAgent.running);
  });

  it('loses no packet of a busy flow, and changes neither its server nor its port', async () => {
    await stopTraffic();
    assertUnharmed(busy);
    stopTraffic = keepBusy(busy);
  });

  it('keeps silent flows, whichever side speaks first', async () => {
    for (const server of servers) server.push();
    const unreached = () => silent.filter(({ pushed }) => !pushed);
    await until(
      () => `a server's packet at:\n${unreached().join('\n')}`,
      () => unreached().length === 0,
      10_000,
    );
    await exchange(silent);
    assertUnharmed(silent);
  });

  it('knows the CIDs that the release learned', async () => {
    for (const connection of rebinding) connection.rebind();
    await exchange(rebinding);
    assertUnharmed(rebinding);
  });

  it("knows the release's flows by their addresses and ports", async () => {
    for (const connection of changingCid) connection.changeCid();
    await exchange(changingCid);
    assertUnharmed(changingCid);
  });

  it("admits the tokens of the release's Retries", async () => {
    for (const connection of halfOpen) assert.ok(await connection.dial(), `${connection} got a second Retry`);
  });

  it('keeps the drain and the Retry switch', async () => {
    const outcomes = (await openNew(4)).map(({ first, retried }) => `${first.server}, Retry ${retried}`);
    assert.deepEqual([...new Set(outcomes)], ['web-2, Retry true']);
  });

  it("keeps the balancer's id and its counts", async () => {
    current = await observe(today);
    const [[before], [after]] = [released.status.balancers, current.status.balancers];
    assert.equal(after.id, before.id);
    const counts = ({ outcomes, events, retry, servers }) => ({
      ...outcomes,
      ...events,
      ...retry.outcomes,
      ...Object.fromEntries(servers.map(({ name, packets }) => [name, packets])),
    });
    before.services.forEach((service, index) => {
      const now = counts(after.services[index]);
      for (const [name, count] of Object.entries(counts(service))) {
        assert.ok(now[name] >= count, `${name} of ${service.name} went from ${count} to ${now[name]}`);
      }
    });
  });

  if (commit === RELEASE) {
    it('has every JSON field of status, trace and decap', () => {
      assertKept(jsonFields(released.status), jsonFields(current.status), 500);
      assertKept(jsonFields(released.traced), jsonFields(current.traced), 6);
      assertKept(jsonFields(released.decap), jsonFields(current.decap), 10);
    });

    it('has every metric, with its type and its labels', () => {
      assertKept(metricNames(released.metrics), metricNames(current.metrics), 200);
    });
  }

  it("replaces the release's decap, and keeps its counts", async () => {
    await decap(lab, today, lab.servers[0]);
    const { frames } = JSON.parse(await output(today, lab.servers[0], 'decap', 'eth0', '--status', '--json'));
    assert.ok(frames.unwrapped_datagram > current.decap.frames.unwrapped_datagram);
  });

  it('goes on through a reload, an undrain and a Retry switch', async () => {
    await run(today, 'reload', 'eth0');
    await run(today, 'undrain', 'eth0', 'web-1');
    await run(today, 'retry', 'eth0', 'configured');
    assert.ok((await openEveryKind(lab)).every(({ retried }) => !retried));
    await exchange([...silent, ...rebinding, ...changingCid]);
    await stopTraffic();
    assertUnharmed([...busy, ...silent, ...rebinding, ...changingCid]);
  });

  it('detaches what the release attached', async () => {
    const hosts = [lab.balancer, lab.servers[1]];
    await Promise.all(hosts.map((host) => output(today, host, 'detach', 'eth0')));
    for (const host of hosts) assert.doesNotMatch(host.ip('link show'), /xdp|tap/);
  });

  it('lists, for the removal of the .deb, and detaches a balancer that it has not taken over', async () => {
    const agent = await attach(lab, release);
    const listing = await lab.balancer
      .spawn(process.execPath, [`${today}dist/cli/still-attached.js`])
      .succeeded();
    assert.match(listing.stdout, /the balancer on eth0 \(quiclb-xdp detach eth0\)/);
    await run(today, 'detach', 'eth0');
    await until("the release's agent to end", () => !agent.running);
    assert.doesNotMatch(lab.balancer.ip('link show'), /xdp|tap/);
  });
}
