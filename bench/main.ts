// npm run bench: every figure of docs/performance.md. Run it as root on a quiet machine.
import { execFileSync } from 'node:child_process';
import { cpus, release } from 'node:os';
import yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { projectRoot } from '../test/support/host.js';
import { onOneCore } from './affinity.js';
import { benchAttach } from './attach.js';
import { benchCores } from './cores.js';
import { buildDriver } from './driver.js';
import { benchKernel } from './kernel.js';
import { against, printTable, ratios, withSpread } from './report.js';
import { measureRetry, type RetryBenchOptions } from './retry.js';
import { benchVeth } from './veth.js';

const PARTS = ['kernel', 'cores', 'veth', 'retry', 'attach'] as const;

const options = yargs(hideBin(process.argv))
  .scriptName('npm run bench --')
  .option('katran', {
    type: 'string',
    describe: "The path of Katran's built balancer object, to measure beside ours",
  })
  .option('nginx-quic-lb', { type: 'string', describe: 'The path of a built nginx-quic-lb, likewise' })
  .option('parts', { type: 'array', choices: PARTS, default: [...PARTS] })
  .option('paths', { type: 'string', describe: 'Time only the kernel paths that match this pattern' })
  .option('rounds', { type: 'number', default: 15 })
  .version(false)
  .strict()
  .parseSync();

async function benchRetry(rounds: number): Promise<void> {
  const { nginxQuicLb } = options;
  const peer = nginxQuicLb ? await measureRetry({ rounds, nginxQuicLb }) : undefined;
  const cases: [string, RetryBenchOptions][] = [
    ['nginx-quic-lb tokens', {}],
    ['shared-state tokens, four-pass CIDs', { format: 'shared-state', encryptedCids: true }],
    ['no-shared-state tokens', { format: 'no-shared-state' }],
    ['nginx tokens', { format: 'nginx' }],
  ];
  const results = peer ? [{ name: 'nginx-quic-lb itself', measured: peer }] : [];
  for (const [name, settings] of cases)
    results.push({ name, measured: await measureRetry({ rounds, ...settings }) });

  const peerCpu = peer?.map(({ cpuNsEach }) => cpuNsEach);
  printTable(
    'Retry on one core, kernel and process together',
    ['Service', 'Retries a second', 'CPU for each, ns', 'Ratio', 'Target'],
    results.map(({ name, measured }) => {
      const cpu = measured.map(({ cpuNsEach }) => cpuNsEach);
      const compared =
        peerCpu && measured !== peer
          ? [withSpread(ratios(cpu, peerCpu), 2), against(ratios(cpu, peerCpu), 0.33)]
          : [];
      return [
        name,
        withSpread(
          measured.map(({ retriesPerSecond }) => retriesPerSecond),
          0,
        ),
        withSpread(cpu, 0),
        ...compared,
      ];
    }),
  );
}

if (process.getuid?.() !== 0) {
  console.error('The benchmarks load BPF programs and make network namespaces. Run them as root.');
  process.exit(1);
}
execFileSync('bash', ['scripts/setup.sh', 'build', 'bench'], { cwd: projectRoot, stdio: 'inherit' });
buildDriver();

const { rounds } = options;
const fewer = Math.ceil(rounds / 3);
const run = {
  kernel: () => onOneCore(() => benchKernel(rounds, options.katran, options.paths)),
  cores: () => benchCores(rounds),
  veth: () => onOneCore(() => benchVeth(rounds)),
  retry: () => benchRetry(fewer),
  attach: () => benchAttach(fewer),
};
console.log(`${cpus()[0].model}, Linux ${release()}, Node ${process.version}`);
console.log('Medians, with the middle half of the rounds in brackets.');
for (const part of options.parts) await run[part]();
