// Host problems, each with its cause and the command that mends it.

import { existsSync } from 'node:fs';
import { OperatorError } from '../errors.js';
import { effectiveCapabilities } from '../kernel/capabilities.js';
import type { Link } from '../kernel/links.js';
import { openAttachedProgram, PROGRAM_NAME } from './find.js';
import type { Blueprint } from './load.js';
import type { AttachRefused } from './swap.js';

export function requirePrivilege(): void {
  const held = effectiveCapabilities();
  if (!held.has('CAP_NET_ADMIN') || !held.has('CAP_SYS_ADMIN')) {
    throw new OperatorError(
      'this command needs CAP_NET_ADMIN and CAP_SYS_ADMIN',
      'Run it as root, for example with sudo.',
    );
  }
}

export function requireKernelBtf(): void {
  if (existsSync('/sys/kernel') && !existsSync('/sys/kernel/btf/vmlinux')) {
    throw new OperatorError(
      'this kernel has no BTF, which its verifier needs for our program',
      'Boot a kernel built with CONFIG_DEBUG_INFO_BTF=y, as those of Debian 11, Ubuntu 20.10 and later are.',
    );
  }
}

export function requireUsable({
  index,
  name,
  ethernet,
  loopback,
}: Pick<Link, 'index' | 'name' | 'ethernet' | 'loopback'>): void {
  if (!ethernet && !loopback) {
    throw new OperatorError(`${name} does not carry Ethernet frames`, 'Attach to an Ethernet interface.');
  }
  const program = openAttachedProgram(index);
  program?.close();
  if (program && program.name !== PROGRAM_NAME) {
    throw new OperatorError(
      `${name} already runs another XDP program (${program.name || 'unnamed'}, id ${program.id})`,
      `Stop the tool that attached it, or remove it with: ip link set dev ${name} xdp off`,
    );
  }
}

/** Undefined where the driver simply has no native XDP. */
export function explainRefusal({ link, reason }: AttachRefused): OperatorError | undefined {
  if (link.mode === 'native' && /does not support XDP in native mode/.test(reason.detail ?? ''))
    return undefined;
  return new OperatorError(
    `${link.name} refused ${link.mode} XDP: ${reason.detail ?? reason.code}`,
    reason.remedy ?? 'Try --mode generic.',
  );
}

export function hostWarnings({ manifest, config }: Blueprint): string[] {
  if (manifest.tableSize === config.tableSize) return [];
  return [
    `table_size stays ${manifest.tableSize} while flows live in the tables; detach and attach to change it`,
  ];
}
