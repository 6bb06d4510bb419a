// What one `nat` server can take.
//
//   churn       Two million short connections at 5,000 a second, with default settings. None may be refused, and 100
//               downloads beside them must keep their ports.
//   concurrent  A million connections stay open, with a /26 as `nat_source`. Each must keep its address and port.
//
// The peers are stand-ins (testbed/crowd) that send QUIC's headers without encryption, in three round trips. Nothing is
// sent twice, so one dropped packet fails the run.
//
//   scripts/long-run.sh capacity [churn|concurrent] [CONNECTIONS] [RATE]
import { setTimeout as sleep } from 'node:timers/promises';
import { BATCH } from '../../testbed/batch-socket.js';
import { attach, countsIn, gather, SPARE_SOURCES, type Gathering } from '../../testbed/crowd/gather.js';

const DOWNLOADS = 100;
const DOWNLOAD_PERIOD_MS = 250;
/** Each batch that loses a packet costs a wait, so a run that has failed ends early. */
const ENOUGH_HARM = 100;

const grouped = (count: number) => Math.round(count).toLocaleString('en');

/** Opens connections at up to `rate` a second, and says how that went. */
async function openMany(
  { crowd }: Gathering,
  count: number,
  rate: number,
  afterBatch: (batch: number[]) => unknown,
) {
  const start = performance.now();
  let [opened, due] = [0, start];
  while (opened < count && crowd.harmed.size < ENOUGH_HARM) {
    const batch = await crowd.open(Math.min(BATCH, count - opened));
    opened += batch.length;
    await afterBatch(batch);
    // After a stall it catches up by a quarter of a second at most, or the balancer would see a higher rate.
    due = Math.max(due + (1000 * batch.length) / rate, performance.now() - 250);
    if (due > performance.now()) await sleep(due - performance.now());
  }
  const seconds = (performance.now() - start) / 1000;
  console.log(
    `Dialled ${grouped(opened)} connections in ${seconds.toFixed(0)} s: ${grouped(opened / seconds)} a second.`,
  );
}

/** Short connections come and go with default settings, while downloads must keep their ports. */
async function churn(gathering: Gathering, count: number, rate: number): Promise<void> {
  const { crowd } = gathering;
  await attach(gathering);
  const downloads = await crowd.open(DOWNLOADS);
  let [lastTurn, turns] = [0, 0];
  const download = async () => {
    await crowd.receivePush(downloads);
    await crowd.ping(downloads);
    [lastTurn, turns] = [performance.now(), turns + 1];
  };
  await openMany(
    gathering,
    count,
    rate,
    () => performance.now() - lastTurn > DOWNLOAD_PERIOD_MS && download(),
  );
  await download();
  const intact = downloads.filter((connection) => !crowd.harmed.has(connection));
  console.log(
    `${intact.length} of ${DOWNLOADS} downloads kept their ports through ${grouped(turns)} round trips.`,
  );
}

/** All stay open. Then each must still be reachable from the server, and reach it from the same source. */
async function concurrent(gathering: Gathering, count: number, rate: number): Promise<void> {
  const { crowd } = gathering;
  const table_size = Math.max(65536, 2 ** Math.ceil(Math.log2(2 * count)));
  await attach(gathering, { nat_source: [SPARE_SOURCES], table_size }, { idle_timeout: '1h' });
  const batches: number[][] = [];
  await openMany(gathering, count, rate, (batch) => batches.push(batch));
  for (const batch of batches) if (crowd.harmed.size < ENOUGH_HARM) await crowd.receivePush(batch);
  for (const batch of batches) if (crowd.harmed.size < ENOUGH_HARM) await crowd.pingWithNewCid(batch);
  const sources = batches.flat().map((connection) => crowd.sourceOf(connection));
  const addresses = new Set(sources.map((source) => Math.floor(source / 65536)));
  console.log(
    `The server saw ${grouped(new Set(sources).size)} sources on ${addresses.size} addresses, with a table_size of ${table_size}.`,
  );
}

const TRIALS = [
  { name: 'churn', run: churn, count: 2_000_000, rate: 5000 },
  { name: 'concurrent', run: concurrent, count: 1_000_000, rate: 50_000 },
];

const [only, ...numbers] = process.argv.slice(2);
const trials = TRIALS.filter(({ name }) => name === (only ?? name));
const isCount = (text: string) => /^[1-9]\d*$/.test(text) && Number(text) <= 8_000_000;
if (trials.length === 0 || numbers.length > 2 || !numbers.every(isCount) || process.getuid?.() !== 0) {
  console.error(
    'Usage: scripts/long-run.sh capacity [churn|concurrent] [CONNECTIONS] [RATE], with up to 8000000',
  );
  process.exit(2);
}

for (const trial of trials) {
  const [count = trial.count, rate = trial.rate] = numbers.map(Number);
  console.log(`\n## ${trial.name}\n`);
  const gathering = gather('nat', 1, count + DOWNLOADS);
  const { lab, crowd } = gathering;
  await trial.run(gathering, count, rate);
  if (crowd.harmed.size === 0) {
    console.log('Passed: none was refused, lost a packet or changed its source.');
  } else {
    const counted = Object.entries(await countsIn(lab)).filter(([, value]) => value > 0);
    console.log('FAILED:', crowd.harmTo(), '\nThe balancer counted:', Object.fromEntries(counted));
    process.exitCode = 1;
  }
  await lab.net.close();
}
