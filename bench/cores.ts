// How much more two cores forward than one, each with flows of its own as RSS would give them.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import assert from 'node:assert/strict';
import { projectRoot } from '../test/support/host.js';
import { twoCpus } from './affinity.js';
import { emptyProgram } from './kernel.js';
import { drivePath, loadPath, type Contender } from './paths.js';
import { median, printTable, ratios, withSpread } from './report.js';

const SHAPE = { family: 4, frameLength: 256 } as const;
const PACKETS = 10_000_000;
const TARGET = 1.8;
const START_DELAY_NS = 700_000_000n;

const RUNNER = `
  import { BpfProgram } from './dist/kernel/bpf-program.js';
  const [id, start] = process.argv.slice(1);
  const program = BpfProgram.open(Number(id));
  while (process.hrtime.bigint() < BigInt(start));
  program.testRun(Buffer.alloc(${SHAPE.frameLength}), ${PACKETS});
  console.log(String(process.hrtime.bigint()));`;

/** Millions of packets a second, from the common start until the last core has finished. */
async function rate(contenders: readonly Contender[]): Promise<number> {
  const before = contenders[0].counted?.();
  const start = process.hrtime.bigint() + START_DELAY_NS;
  const ends = await Promise.all(
    contenders.map(async ({ driver }, index) => {
      driver.reset();
      const node = [
        process.execPath,
        '--input-type=module',
        '--eval',
        RUNNER,
        String(driver.program.id),
        String(start),
      ];
      const { stdout } = await promisify(execFile)('taskset', ['-c', String(twoCpus()[index]), ...node], {
        cwd: projectRoot,
      });
      driver.check();
      return Number(BigInt(stdout) - start);
    }),
  );
  const packets = PACKETS * contenders.length;
  if (before !== undefined) assert.equal(contenders[0].counted?.(), before + packets);
  return (1000 * packets) / Math.max(...ends);
}

async function row(name: string, pair: Contender[], rounds: number, target?: number): Promise<string[]> {
  const [one, two]: number[][] = [[], []];
  for (let round = 0; round < rounds; round++) {
    one.push(await rate(pair.slice(0, 1)));
    two.push(await rate(pair));
  }
  pair.forEach((contender) => contender.close());
  const gain = ratios(two, one);
  return [
    name,
    withSpread(one),
    withSpread(two),
    withSpread(gain, 2),
    target ? `≥ ${target}: ${median(gain) >= target ? 'met' : 'MISSED'}` : '',
  ];
}

export async function benchCores(rounds: number): Promise<void> {
  const rows = [await row('The driver alone', [emptyProgram(SHAPE), emptyProgram(SHAPE)], rounds)];
  for (const forward of ['ipip', 'nat']) {
    const balancer = loadPath(SHAPE, { forward });
    const pair = [0, 4096].map((firstFlow) => drivePath(balancer, SHAPE, { forward, firstFlow }));
    rows.push(await row(`Clear CID, ${forward}`, pair, rounds, TARGET));
    balancer.close();
  }
  printTable(
    'Two cores, the driver included',
    ['Path', 'Mpps, one core', 'Mpps, two', 'Ratio', 'Target'],
    rows,
  );
}
