// What Linux 5.7 offers, read from the 5.7.14 sources. Each entry names the file to check it against.

const words = (text: string): string[] => text.trim().split(/\s+/);

// net/core/filter.c: bpf_base_func_proto, and each program type's own *_func_proto.
const BASE_HELPERS = `
  map_lookup_elem map_update_elem map_delete_elem map_push_elem map_pop_elem map_peek_elem get_prandom_u32
  get_smp_processor_id get_numa_node_id tail_call ktime_get_ns spin_lock spin_unlock trace_printk jiffies64`;
const NETWORK_HELPERS = `
  perf_event_output csum_diff redirect fib_lookup sk_lookup_udp sk_lookup_tcp skc_lookup_tcp sk_release
  tcp_check_syncookie tcp_gen_syncookie`;

export interface ProgramType {
  context: string;
  helpers: string[];
}

const XDP: ProgramType = {
  context: 'xdp_md',
  helpers: words(
    `${BASE_HELPERS} ${NETWORK_HELPERS} xdp_adjust_head xdp_adjust_meta xdp_adjust_tail redirect_map`,
  ),
};
const TC: ProgramType = {
  context: '__sk_buff',
  helpers: words(`${BASE_HELPERS} ${NETWORK_HELPERS}
    skb_store_bytes skb_load_bytes skb_load_bytes_relative skb_pull_data csum_update l3_csum_replace
    l4_csum_replace clone_redirect get_cgroup_classid skb_vlan_push skb_vlan_pop skb_change_proto skb_change_type
    skb_adjust_room skb_change_tail skb_get_tunnel_key skb_set_tunnel_key skb_get_tunnel_opt skb_set_tunnel_opt
    get_route_realm get_hash_recalc set_hash_invalid set_hash skb_under_cgroup get_socket_cookie get_socket_uid
    sk_fullsock sk_storage_get sk_storage_delete skb_get_xfrm_state skb_cgroup_id skb_ancestor_cgroup_id tcp_sock
    get_listener_sock skb_ecn_set_ce sk_assign`),
};
const REUSEPORT: ProgramType = {
  context: 'sk_reuseport_md',
  helpers: words(`${BASE_HELPERS} sk_select_reuseport skb_load_bytes skb_load_bytes_relative`),
};
const SOCKET_FILTER: ProgramType = {
  context: '__sk_buff',
  helpers: words(`${BASE_HELPERS}
    skb_load_bytes skb_load_bytes_relative get_socket_cookie get_socket_uid perf_event_output`),
};

// kernel/bpf/cgroup.c: cgroup_base_func_proto, which did not yet fall back on the base helpers.
const GETSOCKOPT: ProgramType = {
  context: 'bpf_sockopt',
  helpers: words(`
    map_lookup_elem map_update_elem map_delete_elem map_push_elem map_pop_elem map_peek_elem get_current_uid_gid
    get_local_storage get_current_cgroup_id trace_printk`),
};
const POST_BIND: ProgramType = { context: 'bpf_sock', helpers: words(BASE_HELPERS) };

/** By ELF section. Sections such as `xdp.frags`, `xdp/devmap` and `sk_reuseport/migrate` ask for newer kernels. */
export const PROGRAM_TYPES: Record<string, ProgramType | undefined> = {
  xdp: XDP,
  tc: TC,
  classifier: TC,
  sk_reuseport: REUSEPORT,
  socket: SOCKET_FILTER,
  'cgroup/getsockopt': GETSOCKOPT,
  'cgroup/post_bind4': POST_BIND,
  'cgroup/post_bind6': POST_BIND,
};

// include/uapi/linux/bpf.h
export const LAST_MAP_TYPE = 26; // BPF_MAP_TYPE_STRUCT_OPS
export const MAP_FLAGS = 0x7ff; // up to BPF_F_MMAPABLE
export const CONTEXT_FIELDS: Record<string, string[]> = {
  xdp_md: words('data data_end data_meta ingress_ifindex rx_queue_index'),
  sk_reuseport_md: words('data data_end len eth_protocol ip_protocol bind_inany hash'),
  bpf_sockopt: words('sk optval optval_end level optname optlen retval'),
  bpf_sock: words(`
    bound_dev_if family type protocol mark priority src_ip4 src_ip6 src_port dst_port dst_ip4 dst_ip6 state`),
  __sk_buff: words(`
    len pkt_type mark queue_mapping protocol vlan_present vlan_tci vlan_proto priority ingress_ifindex ifindex
    tc_index cb hash tc_classid data data_end napi_id family remote_ip4 local_ip4 remote_ip6 local_ip6 remote_port
    local_port data_meta flow_keys tstamp wire_len gso_segs sk gso_size`),
};

/** The flags of the maps and helpers above. */
export const BPF_FLAGS = words(`
  BPF_F_LOCK BPF_F_NO_PREALLOC BPF_F_NO_COMMON_LRU BPF_F_NUMA_NODE BPF_F_RDONLY BPF_F_WRONLY BPF_F_ZERO_SEED
  BPF_F_RDONLY_PROG BPF_F_WRONLY_PROG BPF_F_CLONE BPF_F_MMAPABLE BPF_F_RECOMPUTE_CSUM BPF_F_INVALIDATE_HASH
  BPF_F_HDR_FIELD_MASK BPF_F_PSEUDO_HDR BPF_F_MARK_MANGLED_0 BPF_F_MARK_ENFORCE BPF_F_INGRESS BPF_F_TUNINFO_IPV6
  BPF_F_ZERO_CSUM_TX BPF_F_DONT_FRAGMENT BPF_F_SEQ_NUMBER BPF_F_INDEX_MASK BPF_F_CURRENT_CPU BPF_F_CTXLEN_MASK
  BPF_F_CURRENT_NETNS BPF_F_ADJ_ROOM_FIXED_GSO BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 BPF_F_ADJ_ROOM_ENCAP_L3_IPV6
  BPF_F_ADJ_ROOM_ENCAP_L4_GRE BPF_F_ADJ_ROOM_ENCAP_L4_UDP BPF_F_ADJ_ROOM_ENCAP_L2 BPF_FIB_LOOKUP_DIRECT
  BPF_FIB_LOOKUP_OUTPUT`);

/** The wrappers in libbpf for the commands of `enum bpf_cmd`, but for links, which XDP and tc did not have. */
export const BPF_COMMANDS = words(`
  bpf_map_create bpf_map_lookup_elem bpf_map_lookup_elem_flags bpf_map_update_elem bpf_map_delete_elem
  bpf_map_get_next_key bpf_map_lookup_and_delete_elem bpf_map_freeze bpf_map_lookup_batch bpf_map_update_batch
  bpf_map_delete_batch bpf_map_lookup_and_delete_batch bpf_map_get_next_id bpf_map_get_fd_by_id bpf_prog_load
  bpf_prog_test_run_opts bpf_prog_get_next_id bpf_prog_get_fd_by_id bpf_obj_get_info_by_fd bpf_obj_pin bpf_obj_get
  bpf_btf_load bpf_btf_get_next_id bpf_btf_get_fd_by_id bpf_prog_attach bpf_prog_attach_opts bpf_prog_detach2
  bpf_prog_query`);

/** Functions of the C library that need no system call above 438 (arch/x86/entry/syscalls/syscall_64.tbl). */
export const LIBC_FUNCTIONS = words(`
  adjtimex bind capget clock_getres clock_gettime close connect fcntl flock free getpagesize getrlimit getsockname getsockopt ioctl
  mmap munmap poll read recv recvfrom recvmmsg recvmsg send sendmmsg sendmsg sendto setns setrlimit setsockopt
  socket strerror syscall vasprintf write`);

/**
 * The highest value in each family of constants under include/uapi. Linux only ever adds higher ones. A name
 * belongs to the longest prefix that it has.
 */
export const LAST_CONSTANTS: Record<string, number> = {
  AF_: 44,
  BPF_F_: 1 << 10,
  ETHTOOL_: 0x51,
  IFA_: 10,
  IFA_F_: 0x800,
  IFLA_: 54,
  IFLA_INET6_: 8,
  IFLA_INFO_: 5,
  IFLA_VLAN_: 5,
  IFLA_XDP_: 8,
  MAP_TYPE_: LAST_MAP_TYPE,
  NDA_: 12,
  NETDEV_: -1, // the whole family is newer
  NETLINK_: 22,
  NLMSGERR_ATTR_: 3,
  NTF_: 0x80,
  RTA_: 30,
  RTAX_: 17,
  RTM_: 115,
  RTM_F_: 0x8000,
  RTNLGRP_: 33,
  SO_: 68,
  SYS_: 438,
  TCA_: 14,
  TCA_BPF_: 11,
  UDP_: 104,
  XDP_: 8,
  XDP_FLAGS_: 16,
  XDP_PGOFF_: 0x80000000,
  XDP_UMEM_PGOFF_: 0x180000000,
};

export interface Instruction {
  opcode: number;
  destination: number;
  source: number;
  offset: number;
  immediate: number;
}

export const CALL = 0x85;
export const LOAD_WIDE = 0x18;

/** BPF_INSN_MAP in kernel/bpf/core.c, and the "reserved fields" checks in kernel/bpf/verifier.c. */
export function hasInstruction({ opcode, source, offset, immediate }: Instruction): boolean {
  const operation = opcode & 0xf0;
  const mode = opcode & 0xe0;
  const isPlainAccess = mode === 0x60;
  switch (opcode & 7) {
    case 0: // LD: a constant, a map or its value; or the classic packet loads
      return opcode === LOAD_WIDE ? source <= 2 : mode === 0x20 || mode === 0x40;
    case 1: // LDX, without sign extension
    case 2: // ST
      return isPlainAccess;
    case 3: // STX: the one atomic operation is an add that fetches nothing
      return isPlainAccess || ((opcode === 0xc3 || opcode === 0xdb) && immediate === 0);
    case 4: // ALU: an offset would select signed division or a sign-extending move
      return operation <= 0xd0 && offset === 0;
    case 7: // ALU64, which has no byte swap
      return operation <= 0xc0 && offset === 0;
    case 5: // JMP: calls go to helpers and subprograms, not kernel functions
      return opcode === CALL ? source <= 1 : operation <= 0xd0 && opcode !== 0x8d && opcode !== 0x0d;
    default: // JMP32 has only conditional jumps
      return operation <= 0xd0 && ![0x00, 0x80, 0x90].includes(operation);
  }
}
