// What share of real clients connect while a flood brings at least twice the Initials that the agent can answer.
//
// One core cannot send twice what another can answer, so the agent is made slower instead: it shares its core, at a
// low priority, with a process that only spins.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { FORGED_SOURCES } from '../testbed/addresses.js';
import { floodResult } from '../testbed/initial-flood.js';
import type { Host } from '../testbed/netns.js';
import { createSite, download, type Site } from '../testbed/peers.js';
import { fetchTrixie } from '../testbed/trixie.js';
import { pin, twoCpus } from './affinity.js';
import { printTable } from './report.js';
import {
  KEY,
  prepareFlood,
  runFirst,
  senderAndBalancer,
  SERVER,
  SERVICE,
  startRetrying,
  type Pinned,
} from './retry-rig.js';

const CLIENTS = 200;
const CONTROLS = 20;
const CLIENT_GAP_MS = 40;
const PATIENCE_SECONDS = 3;
const FLOOD_SECONDS = (CLIENTS * CLIENT_GAP_MS) / 1000 + PATIENCE_SECONDS;
const AGENT_NICENESS = 10;
const LEAST_OVERLOAD = 2;
/** The agent's rate drifts, so a flood aims higher. If it still falls short, a stronger one follows. All are reported. */
const AIMED_OVERLOAD = 2.3;
const MOST_FLOODS = 3;

function slowDown(pinned: Pinned): void {
  const [, balancerCpu] = twoCpus();
  const spinner = pinned.far.host.spawn('timeout', [
    '120',
    'taskset',
    '-c',
    String(balancerCpu),
    'sh',
    '-c',
    'while :; do :; done',
  ]);
  pin(spinner.pid, balancerCpu);
  const threads = readdirSync(`/proc/${pinned.balancer.pid}/task`);
  execFileSync('renice', ['--priority', String(AGENT_NICENESS), '--pid', ...threads]);
  runFirst(pinned.receiver);
}

/** Retries a second, when the agent is offered far more than it can answer. */
async function measureCapacity(pinned: Pinned, rate: number): Promise<number> {
  const flood = await prepareFlood(pinned, { count: 2 * rate, rate, seconds: 2 });
  flood.child.stdin.end();
  const { received, seconds } = await floodResult(flood);
  return received / seconds;
}

/** Returns how many got their download. */
async function connectClients(host: Host, site: Site, count: number): Promise<number> {
  const args = [`--handshake-timeout=${PATIENCE_SECONDS}s`];
  const clients = [];
  for (; clients.length < count; await sleep(CLIENT_GAP_MS))
    clients.push(
      download(host, site, { ...SERVICE, args }).then(
        () => true,
        () => false,
      ),
    );
  return (await Promise.all(clients)).filter(Boolean).length;
}

export async function benchOverload(): Promise<void> {
  const lab = senderAndBalancer();
  try {
    const sender = lab.client;
    const site = createSite(lab.net, 1024);
    sender.ip(
      `address add ${SERVER.address}/27 dev ${lab.balancer.link.peer.name}`,
      `route add blackhole ${FORGED_SOURCES}`,
    );
    const server = `quic_host_key "${lab.net.file('quic.key', KEY)}";`;
    await (await fetchTrixie()).startNginx(sender, site, { ...SERVER, server });
    const pinned = await startRetrying(lab, { format: 'nginx' });
    assert.equal(
      await connectClients(sender, site, CONTROLS),
      CONTROLS,
      'clients that connect with no flood',
    );
    await measureCapacity(pinned, 50_000);
    slowDown(pinned);
    let capacity = await measureCapacity(pinned, 2 * (await measureCapacity(pinned, 100_000)));

    const rows: string[][] = [];
    for (let overload = 0; overload < LEAST_OVERLOAD && rows.length < MOST_FLOODS;) {
      const rate = Math.round(AIMED_OVERLOAD * capacity);
      const flood = await prepareFlood(pinned, { count: rate * FLOOD_SECONDS, rate, seconds: FLOOD_SECONDS });
      flood.child.stdin.end();
      const connected = await connectClients(sender, site, CLIENTS);
      const { sent, received, seconds } = await floodResult(flood);
      [capacity, overload] = [received / seconds, sent / received];
      rows.push([
        (sent / seconds).toFixed(0),
        capacity.toFixed(0),
        `${overload.toFixed(1)} ×`,
        `${connected} of ${CLIENTS}`,
      ]);
    }
    printTable(
      `ngtcp2 clients that connect to nginx within ${PATIENCE_SECONDS} s, under a flood`,
      ['Initials a second', 'Answered a second', 'Overload', 'Clients connected'],
      rows,
    );
  } finally {
    await lab.net.close();
  }
}
