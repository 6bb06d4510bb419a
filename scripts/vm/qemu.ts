// Boots one kernel in QEMU and runs a shell script in it, on top of this machine's files.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildInitramfs, type Kernel } from './initramfs.js';

const NETWORK_CARDS = 4;
const TIME_LIMIT_MINUTES = 30;

export function hasKvm(): boolean {
  try {
    accessSync('/dev/kvm', constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** Cards that are cabled to one hub, and to nothing else: the VM has no way out. */
function networkOptions(): string[] {
  // virtio-net refuses native XDP while the guest accepts merged or unfinished packets.
  const offloads = ['csum', 'tso4', 'tso6', 'ecn', 'ufo'].map((name) => `guest_${name}=off`).join(',');
  return Array.from({ length: NETWORK_CARDS }, (_, card) => [
    ...['-netdev', `hubport,id=card${card},hubid=0`],
    ...['-device', `virtio-net-pci,netdev=card${card},romfile=,${offloads}`],
  ]).flat();
}

function qemuOptions(kernel: Kernel, initramfs: string, consoleLog: string): string[] {
  // Mitigations for speculative execution only slow a VM down that runs nothing but these tests.
  const commandLine = 'console=ttyS0 loglevel=5 panic=-1 mitigations=off no_timer_check cryptomgr.notests';
  return [
    ...['-nodefaults', '-no-user-config', '-no-reboot', '-display', 'none', '-m', '3G', '-smp', '2'],
    ...(hasKvm() ? ['-accel', 'kvm', '-cpu', 'host'] : ['-accel', 'tcg', '-cpu', 'Westmere']),
    ...['-kernel', join(kernel.folder, `boot/vmlinuz-${kernel.release}`), '-initrd', initramfs],
    ...['-append', commandLine, '-serial', `file:${consoleLog}`, '-device', 'virtio-rng-pci'],
    ...['-chardev', 'stdio,id=job', '-device', 'virtio-serial-pci', '-device', 'virtconsole,chardev=job'],
    ...['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
    ...networkOptions(),
  ];
}

/** Shows the job's output as it comes. True if the job succeeded and the kernel reported no fault of its own. */
export async function runInVm(kernel: Kernel, job: string, scratch: string): Promise<boolean> {
  const consoleLog = join(scratch, 'console.log');
  const options = qemuOptions(kernel, buildInitramfs(kernel, job, scratch), consoleLog);
  // The death signal ends the VM however this process ends.
  const qemu = spawn('setpriv', ['--pdeathsig', 'KILL', 'qemu-system-x86_64', ...options], {
    timeout: TIME_LIMIT_MINUTES * 60_000,
  });
  qemu.stdout.pipe(process.stdout, { end: false });
  let complaints = '';
  qemu.stderr.on('data', (text) => (complaints += text));
  const [qemuStatus] = await once(qemu, 'close');
  if (qemuStatus !== 0) throw new Error(`QEMU failed:\n${complaints}`);

  const log = readFileSync(consoleLog, 'utf8');
  const status = /job ended with status (\d+)/.exec(log)?.[1];
  const kernelFault = /\] (kernel BUG|BUG: (?!soft lockup)|Oops|WARNING: CPU)/.test(log);
  if (qemu.killed) console.error(`The VM was stopped after ${TIME_LIMIT_MINUTES} minutes.`);
  if (status === undefined || kernelFault) console.error(`The VM's console:\n${log}`);
  return status === '0' && !kernelFault;
}
