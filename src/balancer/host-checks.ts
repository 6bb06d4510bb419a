// Host problems, each with its cause and the command that mends it.

import { existsSync } from 'node:fs';
import { OperatorError } from '../errors.js';
import { queryXdp } from '../kernel/attach.js';
import { effectiveCapabilities } from '../kernel/capabilities.js';
import { features } from '../kernel/ethtool.js';
import type { SystemError } from '../kernel/libc.js';
import { listLinks, type Link } from '../kernel/links.js';
import { attachPoints, devicesAbove } from './carriers.js';
import { openAttachedProgram, PROGRAM_NAME } from './find.js';
import { namesOf } from './findings.js';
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

const IP_LINK_HOOKS = { native: 'xdp', generic: 'xdpgeneric', offload: 'xdpoffload' };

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
    // Plain `xdp off` succeeds, and leaves a generic program in place if the driver could run a native one.
    const hook = IP_LINK_HOOKS[queryXdp(index)?.mode ?? 'native'];
    throw new OperatorError(
      `${name} already runs another XDP program (${program.name || 'unnamed'}, id ${program.id})`,
      `Stop the tool that attached it, or remove it with: ip link set dev ${name} ${hook} off`,
    );
  }
}

/** Undefined where the driver simply has no native XDP. */
export function explainRefusal({ link, reason }: AttachRefused): OperatorError | undefined {
  const devices = listLinks();
  const device = devices.find(({ index }) => index === link.ifindex);
  if (device && /upper device already has a program/.test(reason.detail ?? '')) {
    return new OperatorError(
      `${link.name} lies beneath ${namesOf(devicesAbove(device, devices))}, and only one layer can run XDP`,
      'Attach either to the upper device or to its ports; to see which has a program: ip link show',
    );
  }
  if (link.mode === 'native' && device) {
    return explainNativeRefusal(device, devices, features(device.name).get('rx-lro') === true, reason);
  }
  return new OperatorError(
    `${link.name} refused ${link.mode} XDP: ${reason.detail ?? reason.code}`,
    reason.remedy,
  );
}

const ETHERNET_MTU = 1500;

const STACKED_DEVICES: Record<string, string | undefined> = {
  vlan: 'a VLAN device',
  macvlan: 'a macvlan device',
  ipvlan: 'an ipvlan device',
  bond: 'a bond',
  team: 'a team',
  bridge: 'a bridge',
};

/** Drivers word their refusals freely, and some give only an errno. So the link's state has a say too. */
export function explainNativeRefusal(
  device: Link,
  devices: readonly Link[],
  hasLro: boolean,
  { detail = '', code, remedy }: Pick<SystemError, 'detail' | 'code' | 'remedy'>,
): OperatorError | undefined {
  const { name, kind = '', mtu } = device;
  const refusal = (cause: string, advice: string): OperatorError =>
    new OperatorError(`${name} refused native XDP${cause}${detail ? ` (${detail})` : ''}`, advice);
  const isUnsupported = /does not support XDP in native mode/.test(detail);

  if (STACKED_DEVICES[kind] && (isUnsupported || code === 'EOPNOTSUPP')) {
    const lower = attachPoints(device, devices).filter(({ index }) => index !== device.index);
    return new OperatorError(
      `${name} is ${STACKED_DEVICES[kind]} without native XDP`,
      lower.length > 0
        ? `Attach beneath it, with: quiclb-xdp attach ${namesOf(lower)}`
        : `Accept that with: quiclb-xdp attach ${name} --mode generic`,
    );
  }
  if (isUnsupported) return undefined;
  if (remedy) return refusal(`: ${code}`, remedy);
  if (/host is implementing/.test(detail)) {
    return refusal(
      ' because the hypervisor merges packets for it',
      "Turn the card's guest offloads off; in QEMU: guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off",
    );
  }
  if (/GRO[_ ]HW|HW[_ -]GRO/i.test(detail) && !hasLro) {
    return refusal(' because hardware GRO is on', `Run: ethtool -K ${name} rx-gro-hw off`);
  }
  if (/LRO/.test(detail) || (hasLro && !/MTU/i.test(detail))) {
    return refusal(' because LRO is on', `Run: ethtool -K ${name} lro off`);
  }
  if (/MTU/i.test(detail) || (mtu > ETHERNET_MTU && !/queue|ring/i.test(detail))) {
    const where = kind === 'veth' ? ', and the same for its peer' : '';
    return refusal(
      kind === 'veth' ? ` at the MTU of its peer (its own is ${mtu})` : ` at MTU ${mtu}`,
      `Run: ip link set dev ${name} mtu ${ETHERNET_MTU}${where}`,
    );
  }
  if (/queue|ring/i.test(detail)) {
    return refusal(
      ' for lack of queues',
      kind === 'veth'
        ? `Give it a receive queue for each transmit queue of its peer: ethtool -L ${name} rx <count>`
        : `Leave half of them to XDP: ethtool -L ${name} combined <half of what ethtool -l shows>`,
    );
  }
  return refusal(`: ${code}`, 'The driver may say why in dmesg. --mode generic does without it.');
}

export function hostWarnings({ manifest, config }: Blueprint): string[] {
  if (manifest.tableSize === config.tableSize) return [];
  return [
    `table_size stays ${manifest.tableSize} while flows live in the tables; detach and attach to change it`,
  ];
}
