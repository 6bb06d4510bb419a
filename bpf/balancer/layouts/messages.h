/* Messages between the program and user space. */
#pragma once

#include "balancer/layouts/flows.h"
#include "balancer/layouts/state.h"

/* From XDP to the relay, which runs next on the same CPU: what to wrap a batch in. */
struct relay_wrapper {
	__u8 octets[48];
	__u8 ipv6;
	__u8 gue;
} __attribute__((aligned(8)));

/* A receive queue on which the agent listens. */
struct agent_queue {
	__u32 ifindex;
	__u32 index;
};

/* The sockets of a queue. */
enum lane {
	LANE_TOKEN, /* Initials with a token, and the 0-RTT behind them */
	LANE_REPEATED, /* Initials without one that have come before */
	LANE_FIRST,
	LANE_SEARCH, /* see search/search.h */
	LANE_SEGMENTS, /* see splice/gate.h */
	LANE_COUNT,
};

struct sighting_row {
	__u8 fingerprints[8];
};

enum handoff_kind {
	HANDOFF_INITIAL,
	HANDOFF_HEADER, /* an Initial without a token, cut off after that field unless it needs a name */
	HANDOFF_EARLY_DATA,
	HANDOFF_SEARCH, /* a client's packet that needs an owner */
	HANDOFF_HOLD, /* one that is not to be offered, but kept for the owner */
	HANDOFF_FIRST_ANSWER, /* see search/answers.h */
	HANDOFF_SECOND_ANSWER,
	HANDOFF_SEGMENT, /* of TCP, which acknowledges a cookie */
};

enum handoff_flag {
	HANDOFF_NEEDS_NAME = 1 << 0,
	HANDOFF_UNCHECKED = 1 << 1, /* the Retry gate has let it pass */
};

/* Put in front of a frame on its way to the agent. Offsets count from the frame that follows. */
struct handoff {
	__u16 service;
	__u16 server;
	__u16 ip_offset;
	__u16 payload_offset;
	__u8 kind;
	__u8 flags;
	union {
		__u16 search; /* the id of its record */
		__u16 stream_offset; /* of a segment */
	};
	__u32 hash; /* an Initial's or a segment's is for Maglev. Any other tells its search, or its pair of answers, from the rest */
};

enum directive_flag {
	DIRECTIVE_PROVEN = 1 << 0, /* the client has proved its address with a token */
	DIRECTIVE_ONCE = 1 << 1, /* the handshake's later Initials must pass the agent too */
	DIRECTIVE_RESERVE = 1 << 2, /* make the flow, fill in a reservation, and forward nothing */
	DIRECTIVE_PROBE = 1 << 3, /* a health probe, which leaves no state */
	DIRECTIVE_NAMED = 1 << 4, /* its name has chosen the server; 0 means that none can take it */
	DIRECTIVE_UNMATCHED = 1 << 5, /* no route and no server is there for its name */
	DIRECTIVE_LATER = 1 << 6, /* it cannot be decrypted, so it opens no connection */
	DIRECTIVE_SYN = 1 << 7, /* TCP: send the server the SYN that came before this segment */
	DIRECTIVE_ACK = DIRECTIVE_ONCE, /* TCP: acknowledge this segment to its client, and forward nothing */
	DIRECTIVE_MARK = 0x7e,
};

/* What the agent does with a packet that needs an owner. */
enum search_step {
	SEARCH_STEP_NONE,
	SEARCH_STEP_OFFER, /* to the directive's server */
	SEARCH_STEP_DELIVER, /* to the owner. If none has been found, the search has failed */
	SEARCH_STEP_REFUSE, /* the agent has no room for it */
};

/* Stands in for the destination MAC of a frame that the agent injects. The link's MAC means DIRECTIVE_PROVEN. */
struct directive {
	__u8 mark;
	__u8 flags;
	__u16 server; /* 0: the balancer chooses */
	__u8 reservation;
	__u8 search;
};

/* How a server will see a client. */
struct reservation {
	struct address source;
	__be16 source_port;
	__u16 server;
};

/* Filed by some of its bits, once its server has answered. */
struct answered_syn {
	__u32 cookie;
} __attribute__((aligned(8)));

/* The agent writes the route and the name, and the program adds the record. */
struct named_record {
	struct trace_record record;
	__s16 route; /* -1: none */
	__u8 name_length;
	__u8 name[255];
} __attribute__((aligned(8)));

/* Only the agent writes these; src/compile/routes.ts says which is which. */
struct route_count {
	__u64 count;
};

struct probe_answer {
	struct address service;
	__be16 service_port;
	__u16 length;
	__u8 tcp; /* then the payload starts at the acknowledgement number */
	__u8 payload[MAX_PROBE_ANSWER] __attribute__((aligned(8)));
};

enum import_kind {
	IMPORT_QUIC_FLOW,
	IMPORT_TCP_FLOW,
	IMPORT_TRANSLATION, /* of state version 1, which kept a flow's NAT port in another table */
	IMPORT_LEARNED_CID,
};

/* An entry of an earlier generation's tables, on its way into ours. */
struct import_record {
	union {
		struct {
			struct flow flow;
			struct spliced_flow spliced; /* only if the flow says so */
		};
		struct record learned_cid;
	};
	__u32 kind;
};

struct import_progress {
	__u32 next;
	__u32 count;
	__u64 refused;
	__u64 deadline; /* CLOCK_MONOTONIC nanoseconds; until then, a flow that we lack may still be on its way */
};
