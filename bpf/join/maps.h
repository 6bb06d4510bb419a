/* What src/server/join gives the two programs, and the state that passes from one pair of them to the next. */
#pragma once

#include "lib/join.h"
#include "lib/metadata.h"
#include "lib/port_groups.h"
#include "lib/splice.h"

struct settings {
	struct address addresses[2]; /* IPv4, IPv6: ours, for a client whose family is not the tunnel's. Zero: none */
	__u32 ifindex; /* of the interface that leads to the balancers */
	__u32 mtu;
	__u32 ticks_per_second;
	__u32 sets; /* in the map flows */
	__u8 mac[ETH_ALEN];
	__u8 has_port_ranges;
	/* A bit for each port, indexed by the port as it lies in memory. */
	__u8 tunnel_ports[65536 / 8];
	__u8 served_ports[65536 / 8]; /* on which the services' applications listen */
};

CONSTANT struct settings settings = {};

/* With an address of zero, it is a wildcard's. */
struct endpoint {
	struct address address;
	__be16 port;
	__u8 padding[6];
};

struct listener {
	__u32 service; /* a hash of its name, which stays the same when `join` runs again */
	__u8 takes_udp;
	__u8 is_plain_udp; /* its datagrams are not QUIC */
	__u8 takes_tcp;
	__u8 returns_directly;
	__be16 tunnel_port;
	__u32 idle_ticks;
	struct join_keys keys;
};

MAP(listeners, HASH, struct endpoint, struct listener, SIZED_AT_LOAD, 0);
MAP(own_addresses, HASH, struct address, __u8, SIZED_AT_LOAD, 0);
ARRAY(port_groups, struct port_group_row, SIZED_AT_LOAD);

struct host_state {
	__u64 seed; /* of the tables' hashes */
	__u64 is_drained;
};

ARRAY(host_state, struct host_state, 1);

struct service_state {
	struct address latest_balancer; /* the one that was heard from last */
	__u32 cid_length; /* of the last CID that the application chose in a handshake */
	__u8 speaks_quic;
	__u8 has_listened_on_udp;
	__u8 has_listened_on_tcp;
	__u8 padding;
};

#define MAX_SERVICES 8192
MAP(service_states, HASH, __u32, struct service_state, MAX_SERVICES, BPF_F_NO_PREALLOC);

struct balancer_key {
	struct address address;
	__u32 service;
	__u32 padding;
};

struct balancer {
	struct address our_address; /* to which it sends */
	__u8 mac[ETH_ALEN]; /* of the neighbour that its packets come from */
	__u8 knows_of_drain;
	__u64 heard_at; /* in jiffies, like the other times here */
	__u64 heard_ns; /* the same on CLOCK_MONOTONIC, for user space */
};

MAP(balancers, LRU_HASH, struct balancer_key, struct balancer, 2 * MAX_SERVICES, 0);

/* See quic.h, tcp.h and udp.h. */
enum flow_state {
	FLOW_OPENED,
	FLOW_ANSWERED,
	FLOW_OFFERED,
	FLOW_TAKEN,
	FLOW_ESTABLISHED,
	FLOW_DIRECT,
	FLOW_SWITCHED,
};

/* How a flow's replies leave. */
struct way_back {
	struct tuple public; /* as the client sent it, to the service's address */
	struct address balancer; /* that its last packet came by */
	__u64 echo; /* these two are that balancer's; see struct join_header */
	__u16 server;
};

struct quic_flow {
	__u32 cid; /* a digest of the one that the client is known, or expected, to use */
	__u32 cid_since; /* when that was noted, or last filed in `cids` */
	__u32 began; /* when the flow did, or its latest handshake was answered */
	__u16 first_ending; /* OFFERED, TAKEN and SWITCHED: see lib/owner.h */
	__u8 trusts_first_answer;
};

/* See splice.h. */
enum splice_stage {
	SPLICE_NONE,
	SPLICE_AWAITS_ANSWER,
	SPLICE_OBSTRUCTED,
	SPLICE_SHIFTS,
};

struct tcp_flow {
	__u32 sequence; /* these two are from the application's last segment */
	__u32 acknowledgement;
	struct splice splice;
};

struct udp_flow {
	__u32 datagrams; /* of both ends, since its last pause */
};

struct flow {
	struct tuple local; /* as the application sees it, from the client to our address */
	struct way_back back;
	__u64 used;
	__u8 is_tcp;
	__u8 state;
	__u8 splice_stage;
	union {
		struct quic_flow quic;
		struct tcp_flow tcp;
		struct udp_flow udp;
	};
};

#define WAYS 16

struct flow_set {
	struct bpf_spin_lock lock; /* for `local` and `back`, so that no reply goes to another flow's client */
	__u16 tags[WAYS]; /* from each flow's hash; 0: the entry is empty */
	struct flow flows[WAYS];
};

MAP(flows, ARRAY, __u32, struct flow_set, SIZED_AT_LOAD, 0);

/* Digests of the CIDs that established flows have used. */
MAP(cids, LRU_HASH, __u64, __u8, SIZED_AT_LOAD, 0);

/* Those that a flow had no room for before it was established. A flood can fill this, so it is apart from `cids`. */
MAP(early_cids, LRU_HASH, __u64, __u8, 16384, 0);

/* Append only. */
enum outcome {
	TAKEN_FROM_CLIENTS,
	TAKEN_AS_OFFER,
	SENT_BY_BALANCER,
	SENT_DIRECTLY,
	ANSWERED_NOT_MINE,
	ANSWERED_PERHAPS_MINE,
	ANSWERED_MINE,
	ANSWERED_REPORT,
	DROPPED_MALFORMED,
	DROPPED_UNKNOWN_SERVICE,
	DROPPED_BAD_TAG,
	DROPPED_NO_ADDRESS,
	DROPPED_PORT_IN_USE,
	DROPPED_TOO_BIG,
	DROPPED_NOT_OWNER,
	DROPPED_ICMP,
	DROPPED_INTERNAL,
	SENT_BATCHES_CUT_UP, /* each of their datagrams is counted too */
	ANSWERED_CLOSED,
	SENT_FRAGMENTS_CUT_UP, /* and so is each of their halves */
};

#define OUTCOME_SLOTS 32
PER_CPU(counts, __u64, OUTCOME_SLOTS);

/* The answer to JOIN_LIST, which arrives as a question of the same size. */
struct listed_flow {
	struct tuple public;
	__u32 idle_ms;
	__u32 is_tcp;
};

#define LISTED_FLOWS 22

struct flow_list {
	__u32 set; /* at which to go on; in an answer, 0 at the end */
	__u32 count;
	struct listed_flow flows[LISTED_FLOWS];
};

/* Types that user space needs and no map has. */
struct exported_types {
	enum outcome outcome;
	enum flow_state flow_state;
	enum join_kind join_kind;
	enum join_flag join_flag;
	struct join_header join_header;
};

CONSTANT struct exported_types exported_types = {};
