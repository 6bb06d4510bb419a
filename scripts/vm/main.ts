// npm run test:vm: runs tests under Debian's kernels in QEMU. See docs/kernels.md.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { constants, homedir, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import yargs from 'yargs';
import { bundleTests } from './bundle.js';
import type { Kernel } from './initramfs.js';
import { hasKvm, runInVm } from './qemu.js';

const KERNELS = ['5.10', '6.1', '6.12'];
const project = fileURLToPath(new URL('../..', import.meta.url));

const quote = (word: string): string => `'${word.replaceAll("'", `'\\''`)}'`;

function script(name: string, ...args: string[]): string {
  const path = join(project, 'scripts', name);
  return execFileSync('bash', [path, ...args], {
    encoding: 'utf8',
    stdio: ['inherit', 'pipe', 'inherit'],
  }).trim();
}

/** `choice` is one of Debian's versions, or a folder laid out like an unpacked kernel package. */
function findKernel(choice: string): Kernel {
  const folder = KERNELS.includes(choice) ? script('fetch-debian.sh', `linux-${choice}`) : resolve(choice);
  if (!existsSync(join(folder, 'lib/modules'))) {
    throw new Error(
      `No kernel "${choice}". Give ${KERNELS.join(', ')} or a folder with boot/ and lib/modules/.`,
    );
  }
  return { folder, release: readdirSync(join(folder, 'lib/modules'))[0] };
}

function testFiles(path: string): string[] {
  if (!existsSync(path)) throw new Error(`There is no test file or folder ${path}.`);
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path, { recursive: true, encoding: 'utf8' }).sort();
  return names.filter((name) => name.endsWith('.test.ts')).map((name) => join(path, name));
}

function mochaJob({ folder, release }: Kernel, mochaArgs: string[]): string {
  const mocha = [
    process.execPath,
    'node_modules/mocha/bin/mocha.js',
    '--no-config',
    '--no-package',
    ...mochaArgs,
  ];
  const cacheHome = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
  return `
    set -e
    export PATH=${quote(process.env.PATH ?? '')} CI=${quote(process.env.CI ?? '')}
    export XDG_CACHE_HOME=${quote(cacheHome)} HOME=/root QUICLB_TEST_VM=1
    mkdir -p /lib/modules/${release}
    mount --bind ${quote(folder)}/lib/modules/${release} /lib/modules/${release}
    mount --bind /run/node ${quote(process.execPath)}
    modprobe --all virtio_net tun
    cd ${quote(project)}
    exec ${mocha.map(quote).join(' ')}
  `;
}

async function main(scratch: string): Promise<boolean> {
  const options = yargs(process.argv.slice(2))
    .usage('npm run test:vm -- [--kernel VERSION|FOLDER]... [--grep TEXT] [test files or folders]')
    .parserConfiguration({ 'greedy-arrays': false, 'parse-positional-numbers': false })
    .option('kernel', { type: 'string', array: true, default: KERNELS, requiresArg: true })
    .option('grep', { type: 'string', requiresArg: true, describe: 'Run only the tests whose title matches' })
    .version(false)
    .strictOptions()
    .parseSync();
  if (process.arch !== 'x64') throw new Error("The VM runs this machine's own programs, so it needs x86-64.");

  const paths = options._.length > 0 ? options._.map(String) : ['test/packet', 'test/vm'];
  const files = paths.flatMap((path) => testFiles(resolve(project, path)));
  script('setup.sh', 'vm');
  const kernels = options.kernel.map(findKernel);
  // The VM has no network, so what its tests need has to be in the cache already.
  if (files.some((file) => file.startsWith(join(project, 'test/vm/')))) script('fetch-debian.sh', 'trixie');

  const mochaArgs = [
    await bundleTests(files, project, scratch),
    '--timeout',
    '300000',
    '--fail-zero',
    '--exit',
  ];
  if (options.grep) mochaArgs.push('--grep', options.grep);
  mochaArgs.push(process.stdout.isTTY ? '--color' : '--no-color');

  const results = [];
  for (const kernel of kernels) {
    console.log(`Booting Linux ${kernel.release} ${hasKvm() ? 'with KVM' : 'in emulation (no KVM)'}`);
    const passed = await runInVm(kernel, mochaJob(kernel, mochaArgs), mkdtempSync(join(scratch, 'vm-')));
    results.push({ kernel, passed });
  }
  for (const { kernel, passed } of results)
    console.log(`Linux ${kernel.release}: ${passed ? 'passed' : 'FAILED'}`);
  return results.every(({ passed }) => passed);
}

// Debian leaves modprobe's folder off an ordinary user's PATH.
process.env.PATH += ':/usr/sbin:/sbin';
const scratch = mkdtempSync(join(tmpdir(), 'quiclb-vm-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM'] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}
try {
  process.exitCode = (await main(scratch)) ? 0 : 1;
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
