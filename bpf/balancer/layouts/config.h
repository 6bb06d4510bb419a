/* The configuration: constants of the program, and a bank of maps for each of two generations. */
#pragma once

#include "balancer/layouts/common.h"
#include "lib/join.h"

enum feature {
	FEATURE_NAT = 1 << 0,
	FEATURE_DNAT = 1 << 1,
	FEATURE_L2 = 1 << 2,
	FEATURE_IPIP = 1 << 3,
	FEATURE_GUE = 1 << 4,
	FEATURE_JOIN = 1 << 5,
	FEATURE_LEARN = 1 << 6,
	FEATURE_RETRY = 1 << 7,
	FEATURE_PROBES = 1 << 8,
	FEATURE_VLAN = 1 << 9,
	FEATURE_RELAY = 1 << 10,
	FEATURE_STATELESS = 1 << 11, /* some service has clear CIDs and direct return */
	FEATURE_TCP = 1 << 12,
	FEATURE_NAMES = 1 << 13,
	FEATURE_ACCESS = 1 << 14,
	FEATURE_LIMIT = 1 << 15,
	FEATURE_PORT_RANGES = 1 << 16,
	FEATURE_REPLY_ROUTES = 1 << 17,
	FEATURE_SEARCH = 1 << 18,
	FEATURE_PROXY = 1 << 19,
	FEATURE_UDP = 1 << 20,
	FEATURE_SPLICE = 1 << 21, /* SYN cookies, or a PROXY header on TCP */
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

/* NAT ports, in the order in which they are preferred. 0 stands for none. */
struct port_block {
	__be16 ports[WAYS];
};

/* The ports of one protocol: a run of the map port_blocks. */
struct port_pool {
	__u32 first;
	__u32 count;
	__u32 reserve; /* of each block; see state/evict.h */
};

/* The addresses of `nat_source` in one family. They share their first 96 bits. */
struct source_pool {
	struct address network;
	__u32 first; /* in the map nat_sources, which holds the last 32 bits of each */
	__u32 count;
};

struct nat_source {
	__be32 last_bits;
};

enum table {
	TABLE_FLOWS,
	TABLE_TCP_FLOWS, /* in the same maps, behind those of QUIC */
	TABLE_LEARNED_CIDS,
	TABLE_HANDSHAKES,
	TABLE_ADMISSIONS,
	TABLE_SEARCHES,
	TABLE_SLOTS = 8,
};

struct table_shape {
	__u32 first_set;
	__u32 sets;
	__u32 lifetime; /* in ticks: the longest idle timeout of any service */
};

struct settings {
	__u32 features;
	__u32 ticks_per_second;
	__u32 epoch_shift; /* see flow/cache.h */
	__u32 listener_mask;
	__u32 port_rows; /* 0: no service translates */
	__u32 flow_id_mask; /* the bits of a port record that name its flow */
	__u32 recent_flow_mask;
	__u32 exception_rows;
	__u32 weakly_ordered; /* the CPUs may see one another's loads and stores out of order */
	__u32 link_slot; /* each link runs its own instance of the program */
	__u64 listener_seed;
	__u64 hash_key[9];
	__u64 cookie_key[2];
	struct table_shape tables[TABLE_SLOTS];
	struct source_pool nat_sources[2]; /* IPv4, IPv6 */
	struct link link;
	struct link links[MAX_LINKS];
	__u64 macs[MAX_MACS]; /* those of the link and of the devices on top of it */
	__u8 vlans[4096 / 8];
};

/* A bit for each port, indexed by the port as it lies in memory. */
struct port_filter {
	__u8 listening[65536 / 8];
	__u8 joined[65536 / 8]; /* those of `join` services */
	__u8 tunnels[65536 / 8]; /* to which their servers send */
};

/* See quic/stateless.h. */
struct stateless_settings {
	__u64 cid_mask[2]; /* the config id and the SID */
	__u64 multipliers[3];
	__u64 shift;
};

/* What a reload may change without a new program, besides the banked maps. */
struct bank {
	struct stateless_settings stateless;
	struct port_pool port_pools[2]; /* QUIC, TCP */
	__u64 heir_seed;
	__u32 heir_mask;
	__u32 maglev_start; /* that map, like route_counts and manifest, has a half for each bank */
	__u32 route_counts_start;
	__u8 replying[65536 / 8]; /* as in port_filter: source ports of NAT replies and of answers to probes */
};

struct banks {
	__u32 generation; /* modulo BANKS, the bank in force. A reload fills the other, and then stores this */
	__u8 program_digest[32]; /* of all that only a new program can change */
	struct bank bank[BANKS];
};

struct listener {
	struct address address;
	__be16 port;
	__u16 service; /* its slot, with LISTENER_LOOPBACK for a loopback address */
	__u16 address_slot; /* in listen_slots */
};

/* A reload that merges or splits services gives some servers a new id. Flows still have the former one. */
struct heir {
	__u32 former_id;
	__u16 service;
	__u16 server;
};

/* Of the trees of access/rules.h. A node looks at one half of the address. */
struct access_node {
	__u32 children; /* the first of them; 0: this is a leaf */
	__u8 by_second_word; /* all its edges begin with `first_word` */
	__u8 shift;
	__u8 denies_below; /* the verdict up to its first edge */
	__u8 denies_above; /* and after its last */
	__u64 first_word;
	union {
		__u64 edges[ACCESS_EDGES]; /* padded with the highest value */
		struct {
			__u64 least;
			__u64 last_child;
			__u64 sieve; /* the first node of it; 0: the branch has none */
		};
	};
};

struct retry_policy {
	__u8 enabled;
	__u8 always_validates; /* servers trust any Retry token, so check them even when inactive */
	__u8 swaps_tokens; /* servers cannot read our Retry tokens, so those go to the agent even when inactive */
	__u8 servers_adopt_cids; /* a server may keep the SCID of our Retry as its own CID */
	__u8 mark_offset; /* of the mark in our Retry tokens, not counting an ODCID in the clear */
	__u8 drops_without_agent;
	__u8 guards_tcp; /* while it is active, a SYN gets a cookie */
	__u8 versions_are_allowed; /* else they are denied */
	__u8 version_count;
	__be32 versions[MAX_VERSIONS];
};

/* See forward/to_client.h. In the order of REPLY_TO in src/config/model.ts. */
enum reply_to {
	REPLY_TO_AUTO,
	REPLY_TO_SENDER,
	REPLY_TO_ROUTE,
};

/* In the order of PROXY_FORMATS in src/compile/services.ts. */
enum proxy_format {
	PROXY_NONE,
	PROXY_QUIC_LINE, /* nginx-quic-lb's */
	PROXY_V1,
	PROXY_V2,
};

struct joined_service {
	struct join_keys keys; /* none in any other mode */
	__u32 rankings_first;
	__u8 roll_length; /* the roll of all its servers follows its rankings. 0: they are too many to ask in turn */
	__u8 tracks_handshakes; /* routes and limits must know a handshake's first packet from its others */
};

struct service {
	__u64 connection_debt; /* see struct debt; 0: new connections are not limited */
	__u32 idle_ticks;
	__u32 search_budget; /* offers a second to each server; 0: it is not searched */
	__u16 cid_salt; /* of the keys of its learned CIDs */
	__u8 takes_quic;
	__u8 takes_udp; /* datagrams that are not QUIC; never with takes_quic */
	__u8 takes_tcp;
	__u8 is_dns; /* no query depends on the one before, so a flow may change its server between two */
	__u8 datagram_header; /* each of these two is an enum proxy_format */
	__u8 stream_header;
	__u8 learns_cids;
	__u8 stated_cid_length; /* by the operator, for as long as no handshake has shown it; else 0 */
	__u8 reply_to;
	__u8 has_routes;
	__u8 routes_tcp;
	__u8 drops_without_agent; /* the new connections whose names it would read */
	__u16 mss[2]; /* for a client of IPv4 and of IPv6: what fits the way to every server */
	__u32 access_roots[2]; /* for IPv4 and IPv6; 0: it has no rules */
	__u32 maglev_first[TRANSPORTS]; /* the table of the servers without a group */
	__u32 maglev_size;
	__u32 config_shift;
	__u16 cid_configs[8]; /* by first CID octet >> config_shift; 0: none */
	struct retry_policy retry;
	struct joined_service join;
};

#define ANY_VLAN 0xffff

struct server {
	struct address address;
	struct address source; /* ours, for NAT and tunnels */
	struct hop hop;
	__u32 id; /* incarnation << 16 | slot, so that state never leads to a later server in the same slot */
	__u32 mtu; /* 0: no next hop */
	union {
		__be32 source_spread; /* for tunnels: the last bits of `source` that vary by flow */
		struct {
			__u16 reply_links; /* for NAT: a bit for each link by which its replies may come */
			__u16 reply_vlan; /* and on which VLAN; 0: untagged */
		};
	};
	__u16 service;
	__be16 port; /* 0: the service's */
	__u8 ipv6;
	__u8 forward; /* the mode's bit of enum feature */
	__be16 tunnel_port;
	__s32 fast_path_limit; /* the longest IP packet that needs no closer look; see fast_path.h */
};

/* Of the Bloom filter in flow/cache.h: 48 bits, above the epoch in which they were set. */
struct filter_word {
	__u64 bits;
};

enum availability {
	SERVER_FAILED,
	SERVER_KEEPS_CONNECTIONS, /* drained, down, yet to pass its checks, or a backup that is not needed */
	SERVER_ACCEPTS,
};

/* What the Maglev tables were built from. */
struct server_use {
	__u8 availability[TRANSPORTS];
	__u8 share[TRANSPORTS]; /* see src/compile/maglev.ts */
	__u8 is_dead; /* it once answered TCP probes, and has fallen silent */
} __attribute__((aligned(8)));

/* An array pads its values to 8 octets, so server slots go four to a row. */
struct maglev_row {
	__u16 servers[4];
};

struct manifest_page {
	__u8 text[4096];
};
