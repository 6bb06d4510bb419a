// Attaches programs through netlink, not libbpf, so that errors carry the driver's own explanation.
import { OperatorError } from '../../errors.js';
import type { BpfProgram } from './program.js';
import { hasCode } from '../libc.js';
import { readLinkAttributes, setLinkAttribute } from '../netlink/links.js';
import {
  attribute,
  Attributes,
  dump,
  NLM_F_CREATE,
  NLM_F_EXCL,
  NLM_F_REPLACE,
  request,
} from '../netlink/netlink.js';

export type XdpMode = 'native' | 'generic' | 'offload';

export interface XdpAttachment {
  mode: XdpMode;
  programId: number;
}

const IFLA_XDP = 43;
const IFLA_XDP_FD = 1;
const IFLA_XDP_FLAGS = 3;
const IFLA_XDP_EXPECTED_FD = 8;
const XDP_FLAGS_UPDATE_IF_NOEXIST = 1;
const XDP_FLAGS_REPLACE = 16;

const XDP_MODES: Record<XdpMode, { flag: number; idAttribute: number }> = {
  native: { flag: 4, idAttribute: 5 },
  generic: { flag: 2, idAttribute: 6 },
  offload: { flag: 8, idAttribute: 7 },
};

/** An offloaded program can run beside one of the others, and is then not the one reported. */
export function queryXdp(ifindex: number): XdpAttachment | undefined {
  const xdp = readLinkAttributes(ifindex).nested(IFLA_XDP);
  for (const [mode, { idAttribute }] of Object.entries(XDP_MODES)) {
    const programId = xdp.u32(idAttribute);
    if (programId) return { mode: mode as XdpMode, programId };
  }
  return undefined;
}

function setXdp(
  ifindex: number,
  fd: number,
  mode: XdpMode,
  expected: BpfProgram | undefined,
  action: string,
): void {
  const flags = XDP_MODES[mode].flag | (expected ? XDP_FLAGS_REPLACE : XDP_FLAGS_UPDATE_IF_NOEXIST);
  const settings = [attribute(IFLA_XDP_FD, fd), attribute(IFLA_XDP_FLAGS, flags)];
  if (expected) settings.push(attribute(IFLA_XDP_EXPECTED_FD, expected.fd));
  setLinkAttribute(ifindex, attribute(IFLA_XDP, settings), action);
}

/** Fails unless the interface has no program or, atomically, exactly the one that `replaces` names. */
export function attachXdp(ifindex: number, program: BpfProgram, mode: XdpMode, replaces?: BpfProgram): void {
  setXdp(ifindex, program.fd, mode, replaces, `attach a ${mode} XDP program to interface ${ifindex}`);
}

/** Fails unless `expected` is the program attached. */
export function detachXdp(ifindex: number, mode: XdpMode, expected: BpfProgram): void {
  setXdp(ifindex, -1, mode, expected, `detach the ${mode} XDP program from interface ${ifindex}`);
}

/** Names one tc filter of an interface. Neither number may be zero. */
export interface TcSlot {
  handle: number;
  priority: number;
  /** By default the filter is on the ingress hook. */
  egress?: boolean;
}

const RTM = { newQdisc: 36, deleteQdisc: 37, getQdisc: 38, newFilter: 44, deleteFilter: 45, getFilter: 46 };
const TCMSG_SIZE = 20;
const TCA_KIND = 1;
const TCA_OPTIONS = 2;
const TCA_CHAIN = 11;
const TCA_BPF = { fd: 6, name: 7, flags: 8, id: 11 };
const TCA_BPF_FLAG_ACT_DIRECT = 1;
const CLSACT = { handle: 0xffff0000, parent: 0xfffffff1, ingress: 0xfffffff2, egress: 0xfffffff3 };
const ETH_P_ALL_BIG_ENDIAN = 0x0300;

function tcHeader(ifindex: number, handle: number, parent: number, info = 0): Buffer {
  return Buffer.from(Uint32Array.of(0, ifindex, handle, parent, info).buffer);
}

function clsactMessage(ifindex: number): Buffer[] {
  return [tcHeader(ifindex, CLSACT.handle, CLSACT.parent), attribute(TCA_KIND, 'clsact')];
}

const hookOf = ({ egress }: TcSlot): number => (egress ? CLSACT.egress : CLSACT.ingress);

function filterMessage(ifindex: number, slot: TcSlot): Buffer[] {
  const { handle, priority } = slot;
  // To the kernel, zero means "any": deleting it would remove other tools' filters too.
  if (!(handle >= 1 && handle <= 0xffffffff && priority >= 1 && priority <= 0xffff)) {
    throw new RangeError(`No tc filter can have handle ${handle} and priority ${priority}.`);
  }
  const info = priority * 0x10000 + ETH_P_ALL_BIG_ENDIAN;
  return [tcHeader(ifindex, handle, hookOf(slot), info), attribute(TCA_KIND, 'bpf')];
}

function listFilters(ifindex: number, parent: number): (TcSlot & { chain?: number; programId?: number })[] {
  const action = `list the tc filters of interface ${ifindex}`;
  return dump({ action, type: RTM.getFilter, body: [tcHeader(ifindex, 0, parent)] }, (body) => {
    const attributes = new Attributes(body.subarray(TCMSG_SIZE));
    const isBpf = attributes.text(TCA_KIND) === 'bpf';
    return {
      handle: body.readUInt32LE(8),
      priority: body.readUInt16LE(18),
      chain: attributes.u32(TCA_CHAIN),
      programId: isBpf ? attributes.nested(TCA_OPTIONS).u32(TCA_BPF.id) : undefined,
    };
  });
}

export function hasClsact(ifindex: number): boolean {
  const kinds = dump(
    { action: 'list the qdiscs', type: RTM.getQdisc, body: [tcHeader(ifindex, 0, 0)] },
    (body) =>
      body.readInt32LE(4) === ifindex ? new Attributes(body.subarray(TCMSG_SIZE)).text(TCA_KIND) : undefined,
  );
  return kinds.includes('clsact');
}

/** Returns whether it had to. The older `ingress` qdisc, if it is there instead, serves for ingress. */
function createClsact(ifindex: number): boolean {
  try {
    const action = `add a clsact qdisc to interface ${ifindex}`;
    request({ action, type: RTM.newQdisc, flags: NLM_F_CREATE | NLM_F_EXCL, body: clsactMessage(ifindex) });
    return true;
  } catch (error) {
    if (hasCode(error, 'EEXIST')) return false;
    throw error;
  }
}

/** Puts a direct-action program in `slot`, atomically replacing the one there. */
export function attachTc(ifindex: number, program: BpfProgram, slot: TcSlot): void {
  const options = attribute(TCA_OPTIONS, [
    attribute(TCA_BPF.fd, program.fd),
    attribute(TCA_BPF.name, program.name),
    attribute(TCA_BPF.flags, TCA_BPF_FLAG_ACT_DIRECT),
  ]);
  const body = [...filterMessage(ifindex, slot), options];
  const created = createClsact(ifindex);
  // An `ingress` qdisc would take the filter too, and run it on the wrong packets.
  if (slot.egress && !hasClsact(ifindex)) {
    throw new OperatorError(
      'the interface has an `ingress` qdisc, which allows no egress filter',
      'Move its filters to a `clsact` qdisc; see: tc qdisc show',
    );
  }
  try {
    const action = `attach a tc program to interface ${ifindex}`;
    request({ action, type: RTM.newFilter, flags: NLM_F_CREATE | NLM_F_REPLACE, body });
  } catch (error) {
    if (created) removeClsactIfEmpty(ifindex);
    throw error;
  }
}

/** The id of the program in `slot`. */
export function queryTc(ifindex: number, slot: TcSlot): number | undefined {
  if (slot.egress && !hasClsact(ifindex)) return undefined;
  return listFilters(ifindex, hookOf(slot)).find(
    ({ handle, priority, chain }) => handle === slot.handle && priority === slot.priority && !chain,
  )?.programId;
}

/** Those of the filters that run before the one in `slot`, in order. */
export function prioritiesAhead(ifindex: number, slot: TcSlot): number[] {
  const ahead = listFilters(ifindex, hookOf(slot)).filter(
    ({ priority, chain }) => priority < slot.priority && !chain,
  );
  return [...new Set(ahead.map(({ priority }) => priority))];
}

/** Does nothing if `slot` holds no program. */
export function detachTc(ifindex: number, slot: TcSlot): void {
  const body = filterMessage(ifindex, slot);
  if (queryTc(ifindex, slot) === undefined) return;
  request({ action: `detach the tc program from interface ${ifindex}`, type: RTM.deleteFilter, body });
}

/** Leaves the qdisc alone while it has a filter in either direction. */
export function removeClsactIfEmpty(ifindex: number): void {
  if (!hasClsact(ifindex)) return;
  if ([CLSACT.ingress, CLSACT.egress].some((hook) => listFilters(ifindex, hook).length > 0)) return;
  const action = `remove the clsact qdisc from interface ${ifindex}`;
  request({ action, type: RTM.deleteQdisc, body: clsactMessage(ifindex) });
}
