// Carries real transfers through a balancer that is disturbed without pause, and watches for leaks.
//
// One agent lives through the middle of the run, and its memory is compared early and late. Twenty minutes find a leak
// of 5 MiB an hour from malloc, 13 MiB an hour in JavaScript's heap, or 56 MiB an hour in other pages. A shorter run may
// take V8's warm-up for a leak. No descriptor, BPF object or interface may be added.
//
//   scripts/long-run.sh soak [MINUTES] [SEED]
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { runExampleClient } from '../../testbed/examples.js';
import { until } from '../../testbed/netns.js';
import { Random } from '../support/random.js';
import { FLAPS, OPERATIONS, RESTARTS, type Disturbances } from './disturbances.js';
import { growth, type Growth, type Sample } from './growth.js';
import { Resources } from './resources.js';
import { SERVICES, startSite } from './site.js';

const TRANSFERS = '--connections 4 --size 500000 --seconds 6 --timeout 60'.split(' ');

// Shares of the run. One agent lives through the middle three, so that its growth can show.
const PHASES = [
  { name: 'first restarts', share: 0.15, restarts: true },
  { name: 'warm-up', share: 0.2 },
  { name: 'early', share: 0.1 },
  { name: 'middle', share: 0.3 },
  { name: 'late', share: 0.1 },
  { name: 'last restarts', share: 0.15, restarts: true },
];

const [minutes = 20, seed = 1, ...surplus] = process.argv.slice(2).map(Number);
if (!(minutes > 0 && Number.isFinite(minutes + seed)) || surplus.length > 0 || process.getuid?.() !== 0) {
  console.error('Usage: scripts/long-run.sh soak [MINUTES] [SEED]');
  process.exit(2);
}

const site = await startSite(new Random(seed));
const { lab } = site;
const resources = new Resources(lab);
const tally: Record<string, number> = {};
const faults: string[] = [];
const add = (name: string, amount = 1): number => (tally[name] = (tally[name] ?? 0) + amount);
const clock = (): string => new Date(performance.now()).toISOString().slice(11, 19);

function fault(text: string): void {
  faults.push(text);
  console.error(`${clock()} FAULT: ${text}\n${lab.agent.stderr.split('\n').slice(-12).join('\n')}`);
}

async function disturb(disturbances: Disturbances, done: string[]): Promise<void> {
  const name = site.random.pick(Object.keys(disturbances));
  done.push(name);
  await disturbances[name](site);
  add(name);
  resources.notice();
  await sleep(site.random.int(200, 1500));
}

async function round(number: number, restarts: boolean): Promise<void> {
  // quiche 0.18 never resends what is lost on a path that it has left, so nobody moves during flaps.
  const move = ['migrate', 'rebind', undefined][number % 3];
  const clients = SERVICES.map(({ target, family }) => {
    const [from, moveTo] = lab.client.addresses.map((pair) => pair[family]);
    const moving = move ? ['--move', move, '--move-to', moveTo] : [];
    return runExampleClient(lab.client, target, ...TRANSFERS, '--from', from, ...moving);
  });
  let running = true;
  const transfers = Promise.all(clients).finally(() => (running = false));

  const done: string[] = [];
  const mix = [...(restarts ? [RESTARTS] : []), ...(move ? [] : [FLAPS, FLAPS]), OPERATIONS, OPERATIONS];
  for (const disturbances of site.random.shuffled(mix)) await disturb(disturbances, done);
  while (running) await disturb(OPERATIONS, done);

  const results = (await transfers).flatMap((some, index) =>
    some.map((each) => ({ service: SERVICES[index].name, ...each })),
  );
  for (const result of results) {
    const { ok, octets, retried, migrated, rebound } = result;
    if (!ok) fault(`a transfer failed amid ${done.join(', ')}: ${JSON.stringify(result)}`);
    add('transfers');
    add('octets checked', octets);
    add('transfers after a Retry', Number(retried));
    add('migrations', Number(migrated));
    add('rebindings', Number(rebound));
  }
  assert.ok(lab.agent.running, `the agent has ended:\n${lab.agent.stderr.slice(-4000)}`);
}

function compare(title: string, rows: Growth[]): void {
  console.log(`\n${title}`);
  console.table(
    Object.fromEntries(rows.map(({ name, before, after, allowed }) => [name, { before, after, allowed }])),
  );
  for (const { name, before, after, leaks } of rows) if (leaks) fault(`${name}: ${before} grew to ${after}`);
}

const samples: Record<string, Sample[]> = {};
let deadline = performance.now();
let rounds = 0;
for (const { name, share, restarts = false } of PHASES) {
  deadline += share * minutes * 60_000;
  samples[name] = [];
  do {
    await round(rounds++, restarts);
    samples[name].push(await resources.sample());
    const figures = Object.entries(samples[name].at(-1)!).map(([what, value]) => `${value} ${what}`);
    console.log(`${clock()} ${name}: ${figures.join(', ')}`);
  } while (performance.now() < deadline);
}

compare('One agent, early and late in its life', growth(samples.early, samples.late));
compare(
  'The kernel, from the first restarts to the last',
  growth(samples['first restarts'], samples['last restarts'], ['BPF programs', 'BPF maps', 'interfaces']),
);

await lab.run('detach', 'eth0');
await lab.agent.succeeded();
await until(
  'the BPF objects to be freed after detach',
  () => resources.surviving('prog').length + resources.surviving('map').length === 0,
);
await lab.net.close();

console.table(tally);
console.log(`All of ${resources.everSeen} were freed. Faults: ${faults.length}.`);
process.exitCode = faults.length > 0 ? 1 : 0;
