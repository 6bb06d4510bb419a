// Jumbo frames in native XDP, which drivers hand over in several buffers (XDP fragments, Linux 5.18).

import { libbpfFunction } from '../kernel/bpf/libbpf.js';
import type { BpfObject } from '../kernel/bpf/object.js';
import type { Link } from '../kernel/netlink/links.js';
import { privateFlags } from '../kernel/sockets/ethtool.js';
import { setConstants } from './fill.js';

export const ETHERNET_MTU = 1500;
const BPF_PROG_TYPE_XDP = 6;
const XDP_LOAD_BYTES = 189;
const BPF_F_XDP_HAS_FRAGS = 1 << 5;

/** With this, mlx5 leaves the first buffer of a jumbo frame empty, and a program would find no headers. */
export const STRIDING_QUEUES = 'rx_striding_rq';

const probeHelper = libbpfFunction<(programType: number, helper: number, options: null) => number>(
  'int libbpf_probe_bpf_helper(int, int, const void *)',
);

let supported: boolean | undefined;

/** Needs privilege. */
export function kernelHasMultiBuffer(): boolean {
  return (supported ??= probeHelper(BPF_PROG_TYPE_XDP, XDP_LOAD_BYTES, null) === 1);
}

/** For a native program. A driver that has no use for it ignores it, and still refuses too large an MTU. */
export function wantsMultiBuffer({ name, mtu }: Pick<Link, 'name' | 'mtu'>): boolean {
  return mtu > ETHERNET_MTU && kernelHasMultiBuffer() && !privateFlags(name).includes(STRIDING_QUEUES);
}

/** Before `load`, for a program that reads frames through bpf/lib/frame.h. */
export function enableMultiBuffer(object: BpfObject, program: string): void {
  setConstants(object, { multi_buffer: 1 });
  object.setProgramFlags(program, BPF_F_XDP_HAS_FRAGS);
}
