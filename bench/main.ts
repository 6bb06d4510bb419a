// npm run bench: every figure of docs/reference/performance.md. Run it as root on a quiet machine.
import { execFileSync } from 'node:child_process';
import { cpus, release } from 'node:os';
import yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { projectRoot } from '../testbed/host.js';
import { onOneCore } from './affinity.js';
import { benchAttach } from './attach.js';
import { benchCookies } from './cookies.js';
import { benchCores } from './cores.js';
import { buildDriver } from './driver.js';
import { benchDownload, benchJoinedServer } from './join.js';
import { benchFlows, benchKernel } from './kernel.js';
import { benchKubernetes } from './kubernetes.js';
import { benchMemory } from './memory.js';
import { benchNames } from './names.js';
import { benchOverload } from './retry-overload.js';
import { benchRetry } from './retry.js';
import { benchSearch } from './search.js';
import { benchTcpNames } from './tcp-names.js';
import { benchVeth } from './veth.js';

const PARTS = [
  'kernel',
  'flows',
  'cores',
  'veth',
  'join',
  'download',
  'retry',
  'overload',
  'names',
  'tcp-names',
  'cookies',
  'search',
  'attach',
  'memory',
  'kubernetes',
] as const;

const options = yargs(hideBin(process.argv))
  .scriptName('npm run bench --')
  .option('katran', {
    type: 'string',
    describe: "The path of Katran's built balancer object, to measure beside ours",
  })
  .option('nginx-quic-lb', { type: 'string', describe: 'The path of a built nginx-quic-lb, likewise' })
  .option('parts', { type: 'array', choices: PARTS, default: [...PARTS] })
  .option('paths', { type: 'string', describe: 'Time only the kernel paths that match this pattern' })
  .option('families', { type: 'array', choices: [4, 6], default: [4, 6] })
  .option('rounds', { type: 'number', default: 17 })
  .option('plot', {
    type: 'string',
    default: '.cache/bench/flows.svg',
    describe: 'Where the part "flows" draws',
  })
  .version(false)
  .strict()
  .parseSync();

if (process.getuid?.() !== 0) {
  console.error('The benchmarks load BPF programs and make network namespaces. Run them as root.');
  process.exit(1);
}
execFileSync('bash', ['scripts/setup.sh', 'build', 'bench'], { cwd: projectRoot, stdio: 'inherit' });
buildDriver();

const { rounds } = options;
const fewer = Math.ceil(rounds / 3);
const run = {
  kernel: () => onOneCore(() => benchKernel(options)),
  flows: () => onOneCore(() => benchFlows(options, options.plot)),
  cores: () => benchCores(rounds),
  veth: () => onOneCore(() => benchVeth(rounds)),
  join: () => onOneCore(() => benchJoinedServer(fewer)),
  download: () => onOneCore(() => benchDownload(rounds)),
  retry: () => benchRetry(rounds, options.nginxQuicLb),
  overload: () => benchOverload(),
  names: () => benchNames(fewer),
  'tcp-names': () => benchTcpNames(fewer),
  cookies: () => onOneCore(() => benchCookies(rounds, options.katran)),
  search: () => benchSearch(),
  attach: () => benchAttach(fewer),
  memory: () => benchMemory(),
  kubernetes: () => benchKubernetes(rounds),
};
console.log(`${cpus()[0].model}, Linux ${release()}, Node ${process.version}`);
console.log('Medians, with the middle half of the rounds in brackets.');
for (const part of options.parts) await run[part]();
