/*
 * Every layout that the balancer shares with user space, which reads them from the object's BTF.
 * The next release reads those under "State", and struct server: changing one needs a new
 * STATE_VERSION and a migration.
 */
#pragma once

#include "base.h"

enum limit {
	MAX_LINKS = 16,
	MAX_QUEUES = 256,
	MAX_MACS = 8,
	MAX_VERSIONS = 8,
	MAX_CID_LENGTH = 20,
	SHORTCUT_WAYS = 8,
	/* Over twice what one configuration may hold, as a reload never reuses a live slot. */
	SERVICE_SLOTS = 8200,
	SERVER_SLOTS = 41000,
	OUTCOME_SLOTS = 48,
	EVENT_SLOTS = 16,
	AGENT_COUNT_SLOTS = 15,
	LISTENER_LOOPBACK = 0x8000,
};

/* In network order. IPv4 is held as ::ffff:a.b.c.d. */
struct address {
	__u64 word[2];
};

struct tuple {
	struct address source;
	struct address destination;
	__be16 source_port;
	__be16 destination_port;
};

/* A neighbour. One aligned word, so that it can be replaced while packets read it. */
struct hop {
	__u8 mac[ETH_ALEN];
	__u16 via; /* link slot << 12 | VLAN id */
} __attribute__((aligned(8)));

/* ---- Configuration: made anew by each reload ---- */

enum feature {
	FEATURE_NAT = 1 << 0,
	FEATURE_DNAT = 1 << 1,
	FEATURE_L2 = 1 << 2,
	FEATURE_IPIP = 1 << 3,
	FEATURE_GUE = 1 << 4,
	FEATURE_PROXY = 1 << 5,
	FEATURE_LEARN = 1 << 6,
	FEATURE_RETRY = 1 << 7,
	FEATURE_PROBES = 1 << 8,
	FEATURE_VLAN = 1 << 9,
	FEATURE_RELAY = 1 << 10,
};

/* An attached interface. */
struct link {
	__u8 mac[ETH_ALEN];
	__u8 native;
	__u8 loopback;
	__u32 ifindex;
	__u32 mtu;
	__u8 relays; /* frames to and from it go through relay.bpf.c, as XDP cannot send them */
	__u8 unfinished_checksums; /* senders can leave the UDP checksum to an offload that never ran */
} __attribute__((aligned(8)));

/* Source ports for NAT: `count` ports from `first`, stepping over the host's ephemeral range. */
struct port_pool {
	__u32 first;
	__u32 count;
	__u32 gap_first;
	__u32 gap_length;
};

struct settings {
	__u32 features;
	__u32 ticks_per_second;
	__u32 table_mask;
	__u32 listener_mask;
	__u32 shortcut_mask;
	__u32 epoch_shift;
	__u32 link_slot; /* each link runs its own instance of the program */
	__u64 listener_seed;
	__u64 hash_key[9];
	struct port_pool nat_ports;
	struct link link;
	struct link links[MAX_LINKS];
	__u64 macs[MAX_MACS]; /* those of the link and of the devices on top of it */
	__u8 vlans[4096 / 8];
};

/* A bit for each port, indexed by the port as it lies in memory. */
struct port_filter {
	__u8 listening[65536 / 8];
	__u8 replying[65536 / 8]; /* source ports of NAT replies and of answers to probes */
};

struct listener {
	struct address address;
	__be16 port;
	__u16 service; /* its slot, with LISTENER_LOOPBACK for a loopback address */
};

struct retry_policy {
	__u8 enabled;
	__u8 always_validates; /* servers trust any Retry token, so check them even when inactive */
	__u8 drops_without_agent;
	__u8 versions_are_allowed; /* else they are denied */
	__u8 version_count;
	__be32 versions[MAX_VERSIONS];
};

struct service {
	__u32 idle_ticks;
	__u32 fresh_ticks; /* a lease with more than this left needs no renewal */
	__u8 proxy_protocol;
	__u8 learned_cid_length; /* 0: do not learn */
	__u32 maglev_first;
	__u32 maglev_size;
	__u32 config_shift;
	__u16 cid_configs[8]; /* by first CID octet >> config_shift; 0: none */
	struct retry_policy retry;
};

struct server {
	struct address address;
	struct address source; /* ours, for NAT and tunnels */
	struct hop hop;
	__u32 id; /* incarnation << 16 | slot, so that state never names a slot's next tenant */
	__u32 mtu; /* 0: no next hop */
	__be32 source_spread; /* the last bits of `source` that vary by flow */
	__u16 service;
	__be16 port; /* 0: the service's */
	__u8 ipv6;
	__u8 forward; /* the mode's bit of enum feature */
	__be16 tunnel_port;
	__s32 express_limit; /* the longest IP packet that needs no closer look; see express.h */
};

struct shortcut {
	__u64 decision;
	__u64 check;
};

/* Two cache lines. */
struct shortcut_set {
	struct shortcut ways[SHORTCUT_WAYS];
};

/* An array pads its values to 8 octets, so server slots go four to a row. */
struct maglev_row {
	__u16 servers[4];
};

struct manifest_page {
	__u8 text[4096];
};

/* ---- State: carried from each program to the next ---- */

/* What became of a packet: exactly one for each. Append only. */
enum outcome {
	PASS_OTHER,
	PASS_UNKNOWN_VLAN,
	FORWARD_CID,
	FORWARD_LEARNED_CID,
	FORWARD_FLOW,
	FORWARD_HASH,
	FORWARD_REPLY,
	FORWARD_ICMP,
	FORWARD_PROBE,
	AGENT_INITIAL,
	AGENT_PROBE_ANSWER,
	DROP_MALFORMED,
	DROP_FRAGMENT,
	DROP_IP_OPTIONS,
	DROP_NO_SERVER,
	DROP_NO_NEXT_HOP,
	DROP_TOO_BIG,
	DROP_GSO,
	DROP_TTL_EXPIRED,
	DROP_NO_HEADROOM,
	DROP_NAT_EXHAUSTED,
	DROP_ICMP_NO_FLOW,
	DROP_ICMP_IGNORED,
	DROP_SHORT_INITIAL,
	DROP_VERSION_DENIED,
	DROP_NO_AGENT,
	DROP_FORGED_RELAY,
	DROP_INTERNAL,
};

/* What else happened on the way. Append only. */
enum event {
	EVENT_INITIALS,
	EVENT_INITIALS_UNCHECKED,
	EVENT_FLOWS_CREATED,
	EVENT_CIDS_LEARNED,
	EVENT_TOO_BIG_SENT,
	EVENT_FLOW_TABLE_FULL,
	EVENT_CID_TABLE_FULL,
	EVENT_ADMISSION_TABLE_FULL,
	EVENT_EVICTIONS,
};

/* Indexes service_state.agent_counts, which the agent alone writes. Append only. */
enum agent_count {
	AGENT_RETRY_SENT,
	AGENT_ADMITTED,
	AGENT_DROP_MALFORMED,
	AGENT_DROP_BAD_SOURCE,
	AGENT_DROP_BAD_TOKEN,
	AGENT_DROP_UNKNOWN_KEY,
	AGENT_DROP_EXPIRED_TOKEN,
	AGENT_DROP_WRONG_CLIENT,
	AGENT_DROP_QUEUE_FULL,
	AGENT_DROP_SEND_FAILED,
	AGENT_DROP_ADMIT_FAILED,
	AGENT_DROP_RELOADING,
};

struct service_counters {
	__u64 outcomes[OUTCOME_SLOTS];
	__u64 events[EVENT_SLOTS];
};

struct server_counters {
	__u64 packets;
	__u64 octets;
	__u64 reply_packets;
	__u64 reply_octets;
};

struct service_state {
	__u32 retry_mode; /* 0: as configured, else 1 + its place in RETRY_MODES */
	__u16 retry_active;
	__u16 retry_auto; /* the agent sets retry_active */
	__u64 agent_counts[AGENT_COUNT_SLOTS];
};

struct server_state {
	__u32 drained;
	__u32 unhealthy;
	__u64 probe_sent; /* the CID of the health probe under way; its low 16 bits are the slot */
	__u64 probe_answered;
};

struct trace_filter {
	struct address client;
	struct address client_mask;
	__u16 service; /* 0: any */
	__u16 server;
	__u64 outcomes; /* a bit for each */
};

struct runtime {
	__s32 trace_budget; /* records still wanted; tracing is off when it runs out */
	__u32 cid_lengths; /* a bit for each length that a learned CID has had */
	__u32 hops_moved; /* whether moved_hops is worth a look */
	__be16 probe_port;
	__u32 taps[MAX_LINKS]; /* the ifindex on which the agent injects frames for each link */
	__u64 agent_id;
	__u64 agent_generation; /* the last that the agent has taken up */
	__u64 agent_deadline; /* CLOCK_MONOTONIC nanoseconds; the agent is dead once it passes */
	__u64 trace_deadline;
	struct trace_filter trace;
};

/* The head of every entry in the state tables; see lease.h. */
struct lease {
	__u64 tag;
	__u64 expiry; /* ticks << 1 | confirmed */
};

struct flow {
	struct lease lease;
	__u32 server;
	__u32 first_cid;
	__u32 cid_length; /* 0: no handshake showed it */
	__u32 padding;
};

struct learned_cid {
	struct lease lease;
	__u32 server;
};

struct translation {
	struct lease lease;
	struct address client;
	struct address service;
	__be16 client_port;
	__be16 service_port;
	__u32 server;
	struct hop last_hop;
};

struct moved_hop {
	struct hop to;
	__u64 deadline;
};

struct trace_record {
	struct tuple tuple;
	__u8 cid[24];
	__u16 service;
	__u16 server;
	__u8 cid_length; /* for a short header, the most that it can be */
	__u8 long_header;
	__u8 outcome;
	__u8 is_reply;
};

/* Put in front of an Initial on its way to the agent. Offsets count from the frame that follows. */
struct handoff {
	__u16 service;
	__u16 server;
	__u16 ip_offset;
	__u16 payload_offset;
	__u64 padding;
};

enum probe {
	/* Reserved by RFC 9000, section 15, to draw a Version Negotiation. */
	PROBE_VERSION = 0x1a2a3a4a,
};
