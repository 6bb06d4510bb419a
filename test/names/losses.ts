// Real clients reach a site over a path that loses datagrams. The control is the same site without routes.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { addTable, lose, type Undo } from '../../testbed/filters.js';
import { Lab } from '../../testbed/lab.js';
import { FOR_NGINX } from '../../testbed/nginx-pool.js';
import { PEER_TOOLS } from '../../testbed/peers.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { startSites, type Sites, type Trial } from './sites.js';
import { sha256, TOOLS, VISITORS, type Client } from './visitors.js';

export interface Loss {
  readonly name: string;
  readonly start: (lab: Lab) => Undo;
  /** The share of connections that may fail with routes, beyond those that fail without. */
  readonly allowance: number;
}

/** The router counts each client port's datagrams, in one set for each place. */
export function nthLost(n: number): Loss {
  const places = Array.from({ length: n }, (_, index) => `seen${index + 1}`);
  const sets = places.map((set) => `set ${set} { type inet_service; flags dynamic; };`);
  const rules = places.map(
    (set, index) =>
      `udp dport 443 udp sport != @${set} add @${set} { udp sport } ${index + 1 < n ? 'accept' : 'drop'};`,
  );
  const chain = `chain rules { type filter hook prerouting priority mangle; ${rules.join(' ')} };`;
  return {
    name: `datagram ${n} lost`,
    allowance: 0,
    start: (lab) => addTable(lab.router, 'inet', `${sets.join(' ')} ${chain}`),
  };
}

/** About 1 connection in 100 loses the same part of its ClientHello twice, and some clients do not try a third time. */
export const RANDOM_LOSS: Loss = {
  allowance: 0.04,
  name: '10% lost each way',
  start: (lab) => lose(lab.client.link, 0.1),
};

interface Result {
  readonly intact: number;
  /** For each connection, from its first Initial to its last, which acknowledges the server's. In rising order. */
  readonly seconds: number[];
}

async function visit(served: Sites, trial: Trial, client: Client, loss: Loss): Promise<Result> {
  const { lab, sites } = served;
  const initials = 'udp dst port 443 and udp[8] & 0xb0 = 0x80';
  const tcpdump = lab.client.spawn('tcpdump', [
    '-l',
    '-n',
    '-q',
    '-tt',
    '--immediate-mode',
    '-i',
    'eth0',
    initials,
  ]);
  await tcpdump.line('listening on');
  const undo = loss.start(lab);
  const digests = await VISITORS[client](served, trial).finally(undo);
  await tcpdump.stop('SIGINT');

  const times = new Map<string, number[]>();
  for (const [, time, source] of tcpdump.stdout.matchAll(/^([\d.]+) IP (\S+) >/gm))
    times.set(source, [...(times.get(source) ?? []), Number(time)]);
  return {
    intact: digests.filter((digest) => digest === sha256(sites[0].content)).length,
    seconds: [...times.values()].map((each) => each.at(-1)! - each[0]).sort((a, b) => a - b),
  };
}

function summary({ intact, seconds }: Result, count: number): string {
  const [median, longest] = [seconds[seconds.length >> 1], seconds.at(-1)].map((each) => each?.toFixed(2));
  return `${intact} of ${count}, in ${median} s (at most ${longest})`;
}

export interface Plan {
  /** Of connections for each client and loss. */
  readonly count: number;
  readonly retry: boolean;
  readonly cases: readonly (readonly [Client, Loss])[];
  /** Without it, every connection must succeed. */
  readonly hasControl?: boolean;
}

export function describeLosses({ count, retry, cases, hasControl }: Plan): void {
  describe(`routes on a path that loses datagrams, Retry ${retry ? 'on' : 'off'}`, function () {
    this.timeout(600_000);
    const trial: Trial = { forward: 'nat', retry, migrates: false, splitsHello: true };
    const labs: Lab[] = [];
    let routed: Sites;
    let control: Sites | undefined;

    /** Clients ask only for the first domain. The other's server has no certificate for it. */
    async function start(context: Mocha.Context): Promise<Sites> {
      const debian = await trixie(context);
      labs.push(new Lab(FOR_NGINX));
      const served = await startSites(labs.at(-1)!, debian, count, trial);
      return { ...served, names: served.names.filter((_, index) => index % 2 === 0) };
    }

    async function removeRoutes({ lab }: Sites): Promise<void> {
      const [service] = JSON.parse(readFileSync(lab.configFile, 'utf8')).services;
      const servers = [{ ...service.servers[0], group: undefined }];
      lab.configure({ services: [{ ...service, routes: undefined, servers }] });
      await lab.attach(['--mode', 'generic']);
    }

    before(async function () {
      needs(this, ...PEER_TOOLS, 'nft', 'tcpdump');
      routed = await start(this);
      if (hasControl) await removeRoutes((control = await start(this)));
    });
    after(() => Promise.all(labs.map((lab) => lab.net.close())));

    for (const [client, loss] of cases) {
      it(`${client} connects with ${loss.name}`, async function () {
        needs(this, ...(TOOLS[client] ?? []));
        const [result, without] = await Promise.all(
          [routed, control].map((served) => served && visit(served, trial, client, loss)),
        );
        console.log(
          `      ${summary(result!, count)}${without ? `; without routes ${summary(without, count)}` : ''}`,
        );
        const least = (without?.intact ?? count) - count * loss.allowance;
        assert.ok(result!.intact >= least, `${result!.intact} of ${count} connected`);
      });
    }
  });
}
