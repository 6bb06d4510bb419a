// Host problems, each with its cause and the command that mends it.

import { OperatorError } from '../../errors.js';
import { queryXdp } from '../../kernel/bpf/attach.js';
import { privateFlags } from '../../kernel/sockets/ethtool.js';
import type { SystemError } from '../../kernel/libc.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';
import { BALANCER_PROGRAM, openAttachedProgram } from '../../loader/interfaces.js';
import { ETHERNET_MTU, kernelHasMultiBuffer, STRIDING_QUEUES } from '../../loader/multi-buffer.js';
import { attachPoints, devicesAbove } from './stacked-devices.js';
import { cardOf, factsOf, type Card } from './drivers.js';
import { namesOf } from './findings.js';
import type { AttachRefused } from '../install/swap.js';

const IP_LINK_HOOKS = { native: 'xdp', generic: 'xdpgeneric', offload: 'xdpoffload' };

/** The program by which libxdp runs several others. */
const DISPATCHER = 'xdp_dispatcher';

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
  if (program?.name === DISPATCHER) {
    throw new OperatorError(
      `${name} already runs other XDP programs through libxdp's dispatcher (id ${program.id}), which the balancer cannot join`,
      `See which with: xdp-loader status ${name}. Stop their tools, or remove them with: xdp-loader unload ${name} --all`,
    );
  }
  if (program && program.name !== BALANCER_PROGRAM) {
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
    if (
      device.mtu > ETHERNET_MTU &&
      kernelHasMultiBuffer() &&
      privateFlags(device.name).includes(STRIDING_QUEUES)
    ) {
      return new OperatorError(
        `${link.name} refused native XDP at MTU ${device.mtu}, as its striding queues hide a jumbo frame's headers`,
        `Run: ethtool --set-priv-flags ${link.name} ${STRIDING_QUEUES} off`,
      );
    }
    const card = cardOf(device);
    return explainNativeRefusal(card, devices, card.hasLro, reason);
  }
  return new OperatorError(
    `${link.name} refused ${link.mode} XDP: ${reason.detail ?? reason.code}`,
    reason.remedy,
  );
}

const STACKED_DEVICES: Record<string, string | undefined> = {
  vlan: 'a VLAN device',
  macvlan: 'a macvlan device',
  ipvlan: 'an ipvlan device',
  bond: 'a bond',
  team: 'a team',
  bridge: 'a bridge',
};

const STOP_AGENT_FIRST =
  'With Retry, stop the agent first and start it again afterwards, as its AF_XDP sockets hold the queues.';

/** All that stands in the way, for the drivers whose limits we know. They name only the first, or none. */
function knownObstacles(card: Link & Partial<Card>, hasLro: boolean): { cause: string; command: string }[] {
  const { name, mtu, channels } = card;
  const { maxMtu, halvesQueues } = factsOf(card);
  if (maxMtu === undefined) return [];
  const obstacles = hasLro ? [{ cause: 'LRO is on', command: `ethtool -K ${name} lro off` }] : [];
  if (mtu > maxMtu)
    obstacles.push({
      cause: `its MTU of ${mtu} is above ${maxMtu}`,
      command: `ip link set dev ${name} mtu ${maxMtu}`,
    });
  if (halvesQueues && channels) {
    const { most, inUse } = channels;
    const half = Math.floor((most.combined || most.tx) / 2);
    if (half > 0 && (inUse.combined + inUse.tx > half || inUse.rx !== inUse.tx)) {
      obstacles.push({
        cause: 'XDP needs half of its queues',
        command: `ethtool -L ${name} ${most.combined ? `combined ${half}` : `rx ${half} tx ${half}`}`,
      });
    }
  }
  return obstacles;
}

/** Drivers word their refusals freely, and some give only an errno. So the link's state has a say too. */
export function explainNativeRefusal(
  device: Link & Partial<Card>,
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
  const obstacles = knownObstacles(device, hasLro);
  if (obstacles.length > 0) {
    const commands = obstacles.map(({ command }) => command).join('; ');
    return refusal(
      ` because ${obstacles.map(({ cause }) => cause).join(' and ')}`,
      `Run: ${commands}${commands.includes('ethtool -L') ? `. ${STOP_AGENT_FIRST}` : ''}`,
    );
  }
  if (device.driver === 'gve' && code === 'EOPNOTSUPP') {
    return refusal(
      ' in the queue format of this machine type',
      'Its driver names the format in dmesg. A later kernel may support it.',
    );
  }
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
  if (/queue|ring|Tx resources/i.test(detail)) {
    return refusal(
      ' for lack of queues',
      kind === 'veth'
        ? `Give it a receive queue for each transmit queue of its peer: ethtool -L ${name} rx <count>`
        : `Leave half of them to XDP: ethtool -L ${name} combined <half of what ethtool -l shows>. ${STOP_AGENT_FIRST}`,
    );
  }
  return refusal(`: ${code}`, 'The driver may say why in dmesg. --mode generic does without it.');
}
