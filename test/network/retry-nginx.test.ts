// Stock nginx behind the Retry service, with stock clients. examples-balanced.test.ts has the other formats.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { parseHeader } from '../../src/quic/header.js';
import { capture } from '../../testbed/capture.js';
import { floodResult, startFlood } from '../../testbed/initial-flood.js';
import { LAB_TOOLS, type Lab } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { createSite, download, PEER_TOOLS } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { attach, countsIn, FAMILIES, IPV4, IPV6, retryLab, service } from './retry-peers.js';

const FLOOD = 200_000;

function retriesIn(frames: Buffer[]): number {
  const payload = (frame: Buffer) => frame.subarray(frame[14] >> 4 === 4 ? 42 : 62);
  return frames.filter((frame) => parseHeader(payload(frame))?.type === 'retry').length;
}

describe('stock nginx behind Retry', () => {
  let lab: Lab, debian, site;

  before(async function () {
    needs(this, ...LAB_TOOLS, ...PEER_TOOLS, 'tcpdump');
    debian = await trixie(this);
    lab = retryLab();
    site = createSite(lab.net);
    const keyFile = lab.net.file('quic.key', randomBytes(32));
    const server = `listen [${IPV6.service}]:443 quic; quic_retry on; quic_host_key "${keyFile}";`;
    const retry = { token_format: 'nginx', keys: undefined, host_key_file: keyFile };
    await Promise.all([
      ...lab.servers.map((host) => debian.startNginx(host, site, { address: IPV4.service, server })),
      attach(
        lab,
        FAMILIES.map((family) => unaware(service({ family, retry }))),
      ),
    ]);
  });

  after(() => lab?.net.close());

  /** nginx's CIDs name no server. */
  const unaware = ({ servers, ...rest }) => ({
    ...rest,
    cid_configs: undefined,
    servers: servers.map(({ address }) => ({ address })),
  });

  const captureAtServers = (filter: string) =>
    Promise.all(lab.servers.map(({ link }) => capture(link, filter)));
  const stopAll = async (captures) => (await Promise.all(captures.map((each) => each.stop()))).flat();

  /** Downloads with curl and with gtlsclient, and returns how many Retries nginx sent. */
  async function retriesFromNginx(address: string): Promise<number> {
    const captures = await captureAtServers('udp src port 443');
    await debian.curl(lab.client, site, { address });
    await download(lab.client, site, { address });
    const frames = await stopAll(captures);
    assert.ok(frames.length > 0);
    return retriesIn(frames);
  }

  FAMILIES.forEach(({ name, service: address }, index) => {
    it(`serves curl and gtlsclient over ${name}, and sends no Retry itself`, async () => {
      assert.equal(await retriesFromNginx(address), 0);
      const { retry_sent, admitted } = countsIn(lab, index);
      assert.ok(retry_sent >= 2 && admitted >= 2);
    });
  });

  it('sees none of a flood, while a download finishes and a new client connects', async function () {
    this.timeout(180_000);
    const address = IPV4.service;
    const captures = await captureAtServers('src net 203.0.113.0/24');
    const to = { mac: lab.balancer.link.mac, address, port: 443 };
    const flood = startFlood(lab.router.link, { to, count: FLOOD, seconds: 120, rate: 25_000, held: true });
    await flood.line('ready');

    const before = countsIn(lab);
    const rise = (name: string) => countsIn(lab)[name] - before[name];
    let finished = false;
    const slow = debian
      .curl(lab.client, createSite(lab.net, 4 << 20), { address, args: ['--limit-rate', '1M'] })
      .finally(() => (finished = true));
    await until('the download to start', () => rise('forward_flow') > 5);
    flood.child.stdin.end();
    await until('the flood to start', () => rise('retry_sent') > 1000);
    assert.ok(!finished);
    await download(lab.client, site, { address });
    assert.ok(flood.running);
    await slow;

    assert.equal((await floodResult(flood)).sent, FLOOD);
    // A veth loses frames when its receiver falls behind.
    assert.ok(rise('agent_initial') > 0.9 * FLOOD, `only ${rise('agent_initial')} Initials arrived`);
    assert.deepEqual(await stopAll(captures), []);
    const peakKiB = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${lab.agent.pid}/status`, 'utf8'))[1]);
    assert.ok(peakKiB < 200 * 1024, `the agent took ${peakKiB} KiB`);
  });

  it('sends the Retries itself once the service is inactive', async () => {
    await lab.run('retry', 'eth0', 'inactive');
    assert.ok((await retriesFromNginx(IPV4.service)) >= 2);
  });
});

describe('stock nginx behind nat and Retry, with a key for each server', () => {
  let lab: Lab, debian, site, servers;

  before(async function () {
    needs(this, ...LAB_TOOLS, ...PEER_TOOLS, 'tcpdump');
    debian = await trixie(this);
    lab = retryLab();
    site = createSite(lab.net, 4096);
    const keyFiles = [1, 2].map((n) => lab.net.file(`web-${n}.key`, randomBytes(32)));
    servers = await Promise.all(
      lab.servers.map((host, i) =>
        debian.startNginx(host, site, {
          address: `192.0.2.2${i + 1}`,
          server: `listen [2001:db8::2${i + 1}]:443 quic; quic_retry on; quic_host_key "${keyFiles[i]}";`,
        }),
      ),
    );
    await attach(lab, [
      {
        listen: FAMILIES.map(({ target }) => target),
        health: false,
        retry: { mode: 'active', token_format: 'nginx' },
        // Clients of either family reach servers of either.
        servers: ['192.0.2.21', '2001:db8::22'].map((address, i) => ({
          address,
          host_key_file: keyFiles[i],
        })),
      },
    ]);
  });

  after(() => lab?.net.close());

  it('serves curl and gtlsclient from both servers, which send no Retry themselves', async () => {
    const captures = await Promise.all(lab.servers.map(({ link }) => capture(link, 'udp src port 443')));
    for (const { service: address } of FAMILIES) {
      await debian.curl(lab.client, site, { address });
      await Promise.all(Array.from({ length: 10 }, () => download(lab.client, site, { address })));
    }
    assert.equal(retriesIn((await Promise.all(captures.map((each) => each.stop()))).flat()), 0);
    assert.ok(countsIn(lab).retry_sent >= 22);
    for (const server of servers) assert.match(server.accessLog(), /^request /);
    assert.doesNotMatch(lab.agent.stderr, /host key/);
  });
});
