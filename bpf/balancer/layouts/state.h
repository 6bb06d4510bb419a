/* The state that is carried from each program to the next. */
#pragma once

#include "balancer/layouts/common.h"

struct service_state {
	__u32 retry_mode; /* 0: as configured, else 1 + its place in RETRY_MODES */
	__u16 retry_active;
	__u16 retry_auto; /* the agent sets retry_active */
	__u64 agent_counts[AGENT_COUNT_SLOTS];
};

/* The health check of each transport, and the one that "health" may add to them. */
#define CHECKS (TRANSPORTS + 1)

/* Those of `join` since a server's last answer; see join/questions.h. The times are in ticks. */
struct questions {
	__u32 unanswered;
	__u32 first_at;
	__u32 last_at;
};

struct server_state {
	__u16 drained; /* by a command on this host */
	__u8 drains_itself; /* by `join --drain` */
	__u8 silence; /* why it answers no heartbeats of `join` (src/balancer/join/silence.ts); 0: it does */
	__u16 cid_length; /* that most of its handshakes have shown; 0: none has */
	__u16 cid_length_lead; /* how far that length is ahead of the others */
	__u64 unroutable_cids; /* packets of its handshakes in which its CID did not name it */
	__u64 unroutable_run; /* those since the last in which it did */
	__u64 accepting_since[TRANSPORTS]; /* CLOCK_MONOTONIC milliseconds; 0: it takes no new connections */
	__u64 health_since[CHECKS]; /* Unix milliseconds */
	__u32 health_reason[CHECKS]; /* see src/balancer/probe/findings.ts; 0: there is no verdict yet */
	__u8 has_passed[CHECKS];
	struct questions questions;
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
	__u8 has_reply_routes; /* whether reply_routes is worth a look */
	__u8 holds_lease; /* what a controller last knew of the cluster's Lease, for one that starts while the API server is away */
	__u32 taps[MAX_LINKS]; /* the ifindex on which the agent injects frames for each link */
	__u64 agent_id;
	__u64 agent_generation; /* the last that the agent has taken up */
	__u64 agent_deadline; /* CLOCK_MONOTONIC nanoseconds; the agent is dead once it passes */
	__u64 trace_deadline;
	struct trace_filter trace;
};

/* What a source owes for its new connections; see access/rate.h. */
struct debt {
	__u64 tag;
	__u64 paid_at; /* in ticks, with DEBT_FRACTION_BITS after the point */
};

struct debt_set {
	struct debt ways[DEBT_WAYS];
};

/* See splice/cookie.h. Times are in its epochs. */
struct small_mss {
	__u32 seen;
	__u32 mss;
};

struct cookie_state {
	__u32 last_issued;
	__u32 sack_refused; /* when a server last did that */
	__u32 timestamps_refused;
	struct small_mss small_mss[2]; /* for clients of IPv4 and of IPv6: the least that a server has asked for */
};

/* See search/budget.h. */
struct spending {
	__u32 second;
	__u32 packets; /* that have been offered in it */
} __attribute__((aligned(8)));

struct searched_service {
	struct spending spending;
	__u32 speaks_quic; /* one of its servers has shown that */
};

/* Whether a server answers an unknown CID with a stateless reset. The agent finds that out. */
enum resets {
	RESETS_UNKNOWN,
	RESETS_NEVER,
	RESETS_SEEN,
};

struct searched_server {
	__u64 offers;
	__u32 resets;
	__u32 token_octets; /* of a CID, on which its reset depends. 0: the agent has not measured that */
};

struct moved_hop {
	struct hop to;
	__u64 deadline;
};

/* A prefix of the host's routing table. */
struct route_key {
	__u32 length;
	__be32 address[4];
};

struct reply_route {
	struct hop gateway; /* zero for a route without one */
	__u8 is_virtual; /* the gateway has a MAC of VRRP, HSRP or GLBP */
};

struct trace_record {
	struct tuple tuple;
	__u8 cid[24];
	__u16 service;
	__u16 server;
	__u8 cid_length; /* for a short header, the most that it can be */
	__u8 long_header; /* or TRACED_TCP */
	__u8 outcome;
	__u8 is_reply;
};
