// Attaches, shows and removes decap. As for the balancer, the kernel is the only record.

import { formatEndpoint, formatPrefix } from '../../config/values/address.js';
import type { Config, Prefix, Protocol } from '../../config/model.js';
import { OperatorError } from '../../errors.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { attachXdp, detachXdp, hasClsact, queryXdp, type XdpMode } from '../../kernel/bpf/attach.js';
import type { BpfMap } from '../../kernel/bpf/map.js';
import type { BpfProgram } from '../../kernel/bpf/program.js';
import { SystemError } from '../../kernel/libc.js';
import type { Link } from '../../kernel/netlink/links.js';
import { withLock } from '../../kernel/lock.js';
import { BALANCER_PROGRAM, linkNamed, openAttachedProgram } from '../../loader/interfaces.js';
import { wantsMultiBuffer } from '../../loader/multi-buffer.js';
import { openMaps } from '../../loader/objects.js';
import { requireKernelBtf, requirePrivilege } from '../../loader/requirements.js';
import { readOutcomes, readRecord } from '../record.js';
import { attachClamp, detachClamp, needsClamp } from './clamp.js';
import { DECAP_PROGRAM, loadDecap } from './load.js';
import { planRules, type Rules } from './rules.js';

export interface DecapRequest {
  readonly iface: string;
  readonly mode: 'auto' | 'native' | 'generic';
  readonly config: Config;
  readonly from: readonly Prefix[];
}

export interface DecapStatus {
  readonly interface: string;
  readonly mode: XdpMode;
  readonly from: readonly string[];
  readonly to: readonly string[];
  readonly services: readonly {
    name: string;
    listen: string;
    protocols: readonly Protocol[];
    forward: 'ipip' | 'gue';
    gue_port?: number;
  }[];
  readonly frames: Readonly<Record<string, number>>;
}

interface Attached {
  readonly program: BpfProgram;
  readonly mode: XdpMode;
  readonly maps: ReadonlyMap<string, BpfMap>;
}

/** Runs `use` under the lock, with whichever program the interface has. */
function withAttached<T>(link: Link, use: (attached?: Attached) => T): Promise<T> {
  requirePrivilege();
  return withLock(() => {
    const mode = queryXdp(link.index)?.mode;
    const program = mode && openAttachedProgram(link.index);
    if (!mode || !program) return use();
    const maps = program.name === DECAP_PROGRAM ? openMaps(program) : new Map<string, BpfMap>();
    try {
      return use({ program, mode, maps });
    } finally {
      [program, ...maps.values()].forEach((handle) => handle.close());
    }
  });
}

export async function attachDecap(request: DecapRequest): Promise<{ mode: XdpMode; warnings: string[] }> {
  const link = linkNamed(request.iface);
  const addresses = listAddresses().filter(({ scope }) => scope !== 'link');
  const local = addresses.map(({ address }) => address);
  const { rules, warnings } = planRules(request.config, request.from, local);
  if (!link.ethernet) {
    throw new OperatorError(
      `${link.name} is not an Ethernet interface`,
      'Name the one on which tunnels arrive.',
    );
  }
  requireKernelBtf();

  return withAttached(link, (old) => {
    if (old && old.program.name !== DECAP_PROGRAM) throw occupied(link, old.program);
    const oldRules = old && readRecord<Rules>(old.maps);
    const clamps = needsClamp(rules);
    const addedClsact = clamps && (oldRules?.addedClsact === true || !hasClsact(link.index));
    const { decap, clamp } = loadDecap({ ...rules, addedClsact }, old?.maps, wantsMultiBuffer(link));
    try {
      const attached = attachInBestMode(link, decap, request.mode, old);
      if (clamps) warnings.push(...attachClamp(link, clamp));
      else detachClamp(link, oldRules);
      return { mode: attached.mode, warnings: [...warnings, ...attached.warnings] };
    } finally {
      decap.close();
      clamp.close();
    }
  });
}

function attachInBestMode(
  link: Link,
  program: BpfProgram,
  requested: DecapRequest['mode'],
  old?: Attached,
): { mode: XdpMode; warnings: string[] } {
  // Changing the mode would open a gap, so that takes an explicit request.
  const wanted = requested === 'auto' ? (old?.mode ?? 'native') : requested;
  const refusal = tryToAttach(link, program, wanted, old);
  if (!refusal) return { mode: wanted, warnings: [] };
  if (requested !== 'auto' || old) throw refused(link, wanted, refusal);

  const last = tryToAttach(link, program, 'generic');
  if (last) throw refused(link, 'generic', last);
  const lacksNative = /does not support XDP in native mode/.test(refusal.detail ?? '');
  const warning = `${refused(link, wanted, refusal).message}; using generic mode`;
  return { mode: 'generic', warnings: lacksNative ? [] : [warning] };
}

/** Returns the interface's refusal, if any, with `old` still in place. */
function tryToAttach(
  { index }: Link,
  program: BpfProgram,
  mode: XdpMode,
  old?: Attached,
): SystemError | undefined {
  // The kernel runs one mode at a time.
  const displaced = old?.mode === mode ? undefined : old;
  if (displaced) detachXdp(index, displaced.mode, displaced.program);
  try {
    attachXdp(index, program, mode, displaced ? undefined : old?.program);
    return undefined;
  } catch (error) {
    if (displaced) attachXdp(index, displaced.program, displaced.mode);
    if (error instanceof SystemError) return error;
    throw error;
  }
}

function refused({ name }: Link, mode: XdpMode, reason: SystemError): OperatorError {
  const remedy = mode === 'native' ? 'Try --mode generic.' : undefined;
  return new OperatorError(
    `${name} refused ${mode} XDP: ${reason.detail ?? reason.code}`,
    reason.remedy ?? remedy,
  );
}

function occupied({ name }: Link, program: BpfProgram): OperatorError {
  if (program.name === BALANCER_PROGRAM) {
    return new OperatorError(
      `${name} runs the balancer`,
      `decap is for servers. To replace it: quiclb-xdp detach ${name}`,
    );
  }
  return new OperatorError(
    `${name} already runs another XDP program (${program.name || 'unnamed'}, id ${program.id})`,
    "Stop the tool that attached it, or use the kernel's tunnel devices in place of decap.",
  );
}

/** Undefined if the interface does not run decap. */
export function decapStatus(iface: string): Promise<DecapStatus | undefined> {
  return withAttached(linkNamed(iface), (attached) => {
    const rules = attached && readRecord<Rules>(attached.maps);
    if (!rules) return undefined;
    return {
      interface: iface,
      mode: attached.mode,
      from: rules.from.map(formatPrefix),
      to: rules.to,
      services: rules.endpoints.map((endpoint) => ({
        name: endpoint.service,
        listen: formatEndpoint(endpoint),
        // The first release stored no protocols, as it knew only QUIC.
        protocols: endpoint.protocols ?? ['quic'],
        forward: endpoint.guePort ? 'gue' : 'ipip',
        gue_port: endpoint.guePort,
      })),
      frames: readOutcomes('decap', attached.maps),
    };
  });
}

/** Returns whether the interface ran decap. */
export async function removeDecap(iface: string): Promise<boolean> {
  const link = linkNamed(iface);
  if (!queryXdp(link.index)) return false;
  return withAttached(link, (attached) => {
    if (attached?.program.name !== DECAP_PROGRAM) return false;
    detachXdp(link.index, attached.mode, attached.program);
    detachClamp(link, readRecord<Rules>(attached.maps));
    return true;
  });
}
