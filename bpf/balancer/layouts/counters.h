/* What the program and the agent count. Like state.h, it is carried from each program to the next. */
#pragma once

#include "balancer/layouts/common.h"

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
	AGENT_RESERVATION,
	DROP_RESIZING,
	FORWARD_NAME,
	DROP_NO_ROUTE,
	DROP_DENIED,
	DROP_RATE_LIMITED,
	DROP_FORGED_REPLY,
	AGENT_SEARCH,
	FORWARD_OFFER,
	FORWARD_SEARCH_FOUND,
	FORWARD_SEARCH_NOT_FOUND,
	FORWARD_SEARCH_REFUSED,
	DROP_SEARCH,
	DROP_NOT_OWNER,
	DROP_DEAD_SERVER,
	FORWARD_SECOND_CHANCE,
	FORWARD_CLAIMED,
	DROP_NO_OWNER,
	DROP_BAD_TAG,
	FORWARD_COOKIE,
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
	EVENT_NAMES_UNREAD,
	EVENT_FLOWS_DEFERRED,
	EVENT_SEARCHES_FOUND,
	EVENT_SEARCHES_NOT_FOUND,
	EVENT_SEARCHES_REFUSED,
	EVENT_RESETS_SENT,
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

/* Established flows whose entry or NAT port was evicted, by how long they had been idle. */
struct reclaim_counters {
	__u64 under_10s;
	__u64 under_30s;
	__u64 under_60s;
	__u64 under_120s;
	__u64 longer;
	__u64 idle_ms; /* of them all */
};

/* A frame that the program hands over is counted again where it is taken, so that a loss in between shows. */
struct kernel_handoffs {
	__u64 to_relay;
	__u64 relayed;
	__u64 to_agent;
};

struct agent_handoffs {
	__u64 received; /* or counted as an overflow */
	__u64 to_socket; /* Retries */
	__u64 sent;
};
