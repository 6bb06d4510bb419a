// scripts/long-run.sh vm: runs tests under Debian's kernels in QEMU.
//
// The VM sees this machine's files read-only, and its cards share a hub with no way out. A run also fails if the kernel
// logs a bug or a warning. KVM is used where it can be, but only emulation has been run. QEMU on x86-64 keeps loads and
// stores in order, so it cannot show what arm64's cores reorder.
import { existsSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import yargs from 'yargs';
import { bundleTests } from './bundle.js';
import { arm64Programs, ownPrograms } from './guest.js';
import type { Kernel } from './initramfs.js';
import { hasKvm, runInVm, type Machine } from './qemu.js';
import { project, quote, script } from './shell.js';

const KERNELS = ['5.10', '6.1', '6.12'];
const ARM64_KERNELS = ['arm64', 'arm64-16k'];
const CARDS = ['igb', 'vmxnet3', 'e1000e'];

/** `choice` is one of Debian's versions, or a folder laid out like an unpacked kernel package. */
function findKernel(choice: string): Kernel {
  const known = [...KERNELS, ...ARM64_KERNELS];
  const folder = known.includes(choice) ? script('fetch-debian.sh', `linux-${choice}`) : resolve(choice);
  if (!existsSync(join(folder, 'lib/modules'))) {
    throw new Error(
      `No kernel "${choice}". Give ${known.join(', ')} or a folder with boot/ and lib/modules/.`,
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

function mochaJob(
  { guest, cards }: Machine,
  { folder, release }: Kernel,
  bundles: string,
  mochaArgs: string[],
): string {
  const mocha = [guest.node, 'node_modules/mocha/bin/mocha.js', '--no-config', '--no-package', ...mochaArgs];
  return `
    set -e
    ${guest.preparation}
    export CI=${quote(process.env.CI ?? '')} HOME=/root QUICLB_TEST_VM=1 QUICLB_TEST_BUNDLES=${quote(bundles)}
    export QUICLB_TEST_MEGABYTES=${quote(process.env.QUICLB_TEST_MEGABYTES ?? '')}
    mkdir -p /lib/modules/${release}
    mount --bind /run/outside${quote(folder)}/lib/modules/${release} /lib/modules/${release}
    mount --bind /run/node ${quote(guest.node)}
    modprobe --all virtio_net tun
    ${cards.map((card) => `modprobe ${card}`).join('\n')}
    cd ${quote(project)}
    exec ${mocha.map(quote).join(' ')}
  `;
}

async function main(scratch: string): Promise<boolean> {
  const options = yargs(process.argv.slice(2))
    .usage(
      'scripts/long-run.sh vm [--kernel VERSION|FOLDER]... [--card MODEL]... [--cpus N] [--grep TEXT] [test files or folders]',
    )
    .parserConfiguration({ 'greedy-arrays': false, 'parse-positional-numbers': false })
    .option('kernel', { type: 'string', array: true, default: KERNELS, requiresArg: true })
    .option('card', {
      type: 'string',
      array: true,
      choices: CARDS,
      requiresArg: true,
      describe: 'Add a card',
    })
    .option('cpus', { type: 'number', choices: [1, 2, 4, 8], default: 2 })
    .option('grep', { type: 'string', requiresArg: true, describe: 'Run only the tests whose title matches' })
    .version(false)
    .strictOptions()
    .parseSync();
  if (process.arch !== 'x64') throw new Error("The VMs run this machine's own programs, so it needs x86-64.");

  const paths = options._.length > 0 ? options._.map(String) : ['test/packet', 'test/vm'];
  const files = paths.flatMap((path) => testFiles(resolve(project, path)));
  script('setup.sh', 'vm');
  const kernels = options.kernel.map(findKernel);
  const isArm64 = (index: number): boolean => ARM64_KERNELS.includes(options.kernel[index]);
  // The VM has no network, so what its tests need has to be in the cache already.
  if (files.some((file) => !file.startsWith(join(project, 'test/packet/'))))
    script('fetch-debian.sh', 'trixie');

  const mochaArgs = [
    await bundleTests(files, project, scratch),
    '--timeout',
    '300000',
    '--fail-zero',
    '--exit',
  ];
  // The long tests are about volume, not about a kernel, and in emulation they outlast their time limits.
  mochaArgs.push(...(options.grep ? ['--grep', options.grep] : ['--fgrep', '(long)', '--invert']));
  mochaArgs.push(process.stdout.isTTY ? '--color' : '--no-color');

  const { card: cards = [], cpus } = options;
  const results = [];
  for (const [index, kernel] of kernels.entries()) {
    const guest = isArm64(index) ? arm64Programs(scratch) : ownPrograms();
    const folder =
      cards.includes('igb') && !isArm64(index) ? `${script('fetch-debian.sh', 'qemu')}/usr/bin/` : '';
    const machine = { qemu: `${folder}qemu-system-${guest.architecture}`, guest, cpus, cards };
    console.log(`Booting Linux ${kernel.release} ${hasKvm(guest) ? 'with KVM' : 'in emulation (no KVM)'}`);
    const job = mochaJob(machine, kernel, scratch, mochaArgs);
    const passed = await runInVm(machine, kernel, job, mkdtempSync(join(scratch, 'vm-')));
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
