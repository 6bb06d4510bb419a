// ngtcp2's client migrates in front of four stock servers, with the README's configuration. The callers choose how often.
import assert from 'node:assert/strict';
import { endpoint, FAMILIES, VIP } from '../../testbed/addresses.js';
import { Lab } from '../../testbed/lab.js';
import { createSite, download, listening, PEER_TOOLS, type Site } from '../../testbed/peers.js';
import { projectRoot } from '../../testbed/netns.js';
import { STOCK_SERVERS } from '../../testbed/stock-servers.js';
import { fetchTrixie } from '../../testbed/trixie.js';
import { countsOn } from '../support/datagrams.js';
import { needs, needsCondaForge } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { surveyed } from '../../testbed/survey.js';

const AT_ONCE = 10;
const PORTS_OF_A_BATCH = 1000;

export const STACKS = {
  Caddy: STOCK_SERVERS.caddy,
  Traefik: STOCK_SERVERS.traefik,
  ngtcp2: STOCK_SERVERS.ngtcp2,
  async aioquic(_, host, { root, certFile, keyFile }) {
    const script = `${projectRoot}test/compat/peers/aioquic_server.py`;
    const debian = await fetchTrixie('trixie-compat');
    await listening(
      host,
      debian.spawn(host, 'python3', [script, '0.0.0.0', root, certFile, keyFile, '30']),
      443,
    );
  },
  nginx: STOCK_SERVERS.nginx,
  'nginx with a shared key'(debian, host, site) {
    const key = site.net.file(`${host.name}.key`, 'the same on every server, 32 octs');
    return STOCK_SERVERS.nginx(debian, host, site, { settings: [`quic_host_key "${key}";`] });
  },
};
export type Stack = keyof typeof STACKS;

export type Mode = 'nat' | 'join';

export const MOMENTS = {
  /** The link is slow enough for a batch to take over two seconds. The window keeps its queue from overflowing. */
  'in mid-download': {
    octets: 1_000_000,
    args: ['--change-local-addr=400ms', '--max-stream-data-bidi-local=32K', '--max-stream-window=0'],
  },
  /** The request waits until the client has moved. */
  idle: { octets: 20_000, args: ['--change-local-addr=300ms', '--delay-stream=1500ms'] },
};
export type Moment = keyof typeof MOMENTS;

/** Starts a lab with a server for each of `stacks`, and an agent. The caller closes `lab.net`. */
export async function startPool(
  context: Mocha.Context,
  lab: Lab,
  stacks: Stack[],
  forward: Mode = 'nat',
): Promise<void> {
  needs(context, ...PEER_TOOLS, 'tc', 'curl');
  if (stacks.some((stack) => ['Caddy', 'Traefik'].includes(stack))) await needsCondaForge(context);
  const debian = await trixie(context);
  const site = createSite(lab.net, 1);
  await Promise.all(stacks.map((stack, n) => STACKS[stack](debian, lab.servers[n], site)));
  const servers = lab.servers.slice(0, stacks.length).map(({ address }) => ({ address: address[4] }));
  const listen = FAMILIES.map((family) => endpoint(VIP[family], 443));
  const joined = forward === 'join' && { forward, tunnel: { key: '5a'.repeat(16) } };
  lab.configure({ services: [{ listen, servers, ...joined }] });
  // A few at a time, as each is a process.
  for (let n = 0; joined && n < stacks.length; n += 4) await lab.join(lab.servers.slice(n, n + 4));
  const { host, name } = lab.client.link.peer;
  host.exec('tc', ...`qdisc add dev ${name} root tbf rate 32mbit burst 64k latency 1s`.split(' '));
  await lab.attach();
  if (stacks.length > 1) await surveyed(lab, forward === 'nat');
}

let batches = 0;
let lastFailure = '';

/** Returns how many of the downloads arrived intact. */
export async function migrate(
  lab: Lab,
  moment: Moment,
  count: number,
  more: string[] = [],
  atOnce = AT_ONCE,
): Promise<number> {
  const { octets, args } = MOMENTS[moment];
  const site: Site = createSite(lab.net, octets);
  let intact = 0;
  for (let left = count; left > 0; left -= atOnce) {
    // No NAT hands a port out again within seconds of its last packet, but the client's kernel would.
    const first = 10_000 + PORTS_OF_A_BATCH * (batches++ % 50);
    lab.client.sysctl({ 'net.ipv4.ip_local_port_range': `${first} ${first + PORTS_OF_A_BATCH - 1}` });
    const results = await Promise.allSettled(
      Array.from({ length: Math.min(left, atOnce) }, () =>
        download(lab.client, site, { address: VIP[4], args: [...args, ...more] }),
      ),
    );
    for (const result of results) if (result.status === 'rejected') lastFailure = result.reason.message;
    intact += results.filter(({ status }) => status === 'fulfilled').length;
  }
  return intact;
}

export function describeMigrations(
  count: number,
  pools: Stack[][],
  moments: Moment[],
  forward: Mode = 'nat',
): void {
  describe(`${count} migrations with stock servers and ${forward}`, function () {
    this.timeout(300_000);
    let lab: Lab;
    afterEach(() => lab?.net.close());

    for (const stacks of pools) {
      it(`all succeed with ${[...new Set(stacks)].join(', ')}: ${moments.join(' and ')}`, async function () {
        needs(this, ...PEER_TOOLS);
        lab = new Lab({ servers: stacks.length, forward });
        await startPool(this, lab, stacks, forward);
        for (const moment of moments) {
          const before = countsOn(lab.balancer).searches_found;
          const intact = await migrate(lab, moment, count);
          const found = countsOn(lab.balancer).searches_found - before;
          console.log(`      ${moment}: ${intact} of ${count} intact, ${found} found by a search`);
          assert.equal(intact, count, `${intact} of ${count} intact. ${lastFailure}`);
          assert.ok(found > count / 2, 'too few of the clients migrated in time');
        }
      });
    }
  });
}
