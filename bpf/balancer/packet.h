/* What the stages know about the packet in hand, and how they say what became of it. */
#pragma once

#include "balancer/maps.h"
#include "lib/fragment.h"

#define PROXY_TEXT_MAX 128

/* What the flow table knows of a QUIC packet's 4-tuple. Servers are given by slot, and 0 is none. */
struct recalled_socket {
	__u32 first_flow; /* NO_ENTRY if it knows nothing */
	__u32 lapsed_flow; /* the entry that a new first flow replaces, or NO_ENTRY */
	__u32 first_server;
	__u32 default_server; /* where a CID goes that nothing else places */
	__u8 cid_length;
	__u8 flags;
	__u8 is_shared; /* by connections to several servers */
	__u8 is_active;
	__u8 may_have_handshake; /* although it has no flow, as under `join` */
	__u8 repeats_cid; /* the packet has the CID that the first flow used last */
};

/* The flows of a TCP segment's 4-tuple. Each may be NO_ENTRY. */
struct recalled_connections {
	__u32 opening; /* one whose handshake is under way */
	__u32 current; /* any other */
};

/* A TCP segment's place in its stream. */
struct segment {
	__u32 sequence;
	__u32 acknowledgement;
	__u32 length; /* of its data */
	__u32 flags;
};

/* A segment that is to be written; see tcp/write.h. */
struct draft {
	__u32 sequence;
	__u32 acknowledgement;
	__u16 window;
	__u8 flags;
	struct tcp_options options;
};

struct fragment {
	struct piece piece;
	__u32 length; /* of its data */
	struct datagram_key datagram;
	struct fragment_route route;
};

/* The block of NAT ports that is being searched. */
struct port_search {
	__u32 block;
	__be32 source; /* as in struct flow */
	__u16 ways; /* a bit for each port to look at */
	__u8 is_partial; /* it began with only some */
};

/* The best NAT port found so far. */
struct port_offer {
	__u64 claim;
	__u32 record; /* its number */
	__u32 seen; /* what that record held */
	__u32 tag;
	__be32 source;
	__be16 port;
};

/*
 * Held per CPU rather than on the stack: global functions can reach it, and the verifier, which
 * does not track its contents, sees the many paths through the stages as few. Each stage's header
 * says which fields it reads and writes.
 */
struct packet {
	__u32 generation; /* read once, so that a packet sees one configuration */

	/* Written by parse/. */
	struct headers in;
	struct hop last_hop;
	__u64 cid[3];
	__u64 flow_hash;
	__u64 handshake_hash;
	__u32 cid_length; /* for a short header, the most that it can be */
	__u32 frame_length; /* only with multi_buffer */
	__u32 ip_offset;
	__u32 ip_length;
	__u32 payload_offset;
	__u32 service;
	struct directive directive;
	__u8 injected; /* by the agent, rather than received */
	__u8 checksum_unfinished;
	__u8 long_header;
	__u8 may_open; /* a long header that can be a connection's first packet */
	__u8 scid_length;
	__u8 has_token;
	struct segment segment;
	__u32 tcp_timestamp; /* 0: it has none */

	/* Written by fragment/. */
	__u8 is_fragment;
	struct fragment fragment;

	/* Written by retry/. */
	__u8 bound_by_retry; /* only the server that its DCID names can take this connection */

	/* Written by names/. */
	__u8 handoff_flags;

	/* Written by quic/ and tcp/. */
	__u8 opens; /* it is taken for a connection's first packet */
	__u8 shows_server_cid; /* a long header whose DCID the server chose */
	__u8 sid_octets; /* of the CID, that the decoder looked at */
	__u8 learned_octets; /* that matched a learned CID; 0 if none did */
	__u8 is_hearsay; /* only a client has shown that CID */
	__u8 is_trusted; /* its flow may teach CIDs */
	struct recalled_socket socket;
	struct recalled_connections connections;
	__u32 handshake; /* its record, or NO_ENTRY */
	__u32 flow; /* the flow to p->server, or NO_ENTRY */
	__u32 server;
	__u32 outcome;

	/* Written by splice/. */
	struct tcp_options options;
	struct draft draft;
	__u32 cookie; /* of the connection that the agent's SYN opens */
	__u8 is_posed; /* the balancer has made this segment in the client's name */
	__u8 needs_shift;

	/* Written by join/. */
	struct join_header returned; /* of the tunnel that the packet came out of; kind 0: it came out of none */
	struct join_header tunnel; /* of the one that it goes into */

	/* Written by state/ and nat/. */
	__u64 candidates[WAYS]; /* the leases of the set or block that is being searched */
	__u32 holders[WAYS]; /* the flows that have the block's ports */
	__u64 evicted; /* the lease that the last claim replaced */
	struct port_search search;
	struct port_offer offer;
	struct bpf_sock_tuple socket_query; /* not on the stack, as its user ends the deepest chain of calls */
	struct headers out;
	__u8 is_reply;
	__u8 may_fragment;
	__u8 displacement; /* see struct relay_order */
	__u8 relay_task;
	char proxy_text[PROXY_TEXT_MAX + 8] __attribute__((aligned(8)));

	/* Kept from one packet to the next. */
	__u64 next_icmp_time;
	__u64 next_reset_time;
	__u64 next_chance_time;
	__u64 next_roll_call_time;
	__u64 pace_since; /* see quic/pace.h */
	__u64 paced_openings;

	/* Written by probe.h. Last, since it is large and seldom used. */
	struct probe_answer probe_answer;
} __attribute__((aligned(8)));

PER_CPU(packets, struct packet, 1);

/* Returned by a stage in place of an XDP action, to go on to the next. */
#define CONTINUE (-1)

INLINE struct packet *current_packet(void)
{
	return lookup(&packets, 0);
}

INLINE __u32 live_generation(void)
{
	return READ_ONCE(banks.generation);
}

INLINE const struct bank *bank_of(__u32 generation)
{
	return &banks.bank[generation % BANKS];
}

INLINE __u32 banked_index(const struct packet *p, __u32 index)
{
	return index * BANKS + p->generation % BANKS;
}

/* An entry of a banked array, in the packet's configuration. */
#define configured(p, array, index) lookup_banked(array, banked_index(p, index))

INLINE __u64 hop_word(const struct hop *hop)
{
	return READ_ONCE(*(__u64 *)hop);
}

INLINE bool has_port(const volatile __u8 *bitmap, __u64 port)
{
	return bitmap[port / 8] >> port % 8 & 1;
}

INLINE int drop(struct packet *p, enum outcome reason)
{
	p->outcome = reason;
	return XDP_DROP;
}

INLINE int pass(struct packet *p, enum outcome reason)
{
	p->outcome = reason;
	return XDP_PASS;
}

INLINE bool is_tcp(const struct packet *p)
{
	return enabled(FEATURE_TCP) && p->in.tcp;
}

/* What belongs to no service is counted in one place, whatever its protocol. */
INLINE struct service_counters *service_counters_of(const struct packet *p)
{
	return is_tcp(p) && p->service ? lookup(&tcp_by_service, p->service) : lookup(&service_counts, p->service);
}

INLINE struct server_counters *server_counters_of(const struct packet *p)
{
	return is_tcp(p) ? lookup(&tcp_by_server, p->server) : lookup(&server_counts, p->server);
}

INLINE void count_event(const struct packet *p, enum event event)
{
	struct service_counters *counters = service_counters_of(p);

	if (counters)
		counters->events[event]++;
}

INLINE void count_outcome(const struct packet *p)
{
	struct service_counters *counters = service_counters_of(p);
	__u64 outcome = p->outcome;

	barrier_value(outcome);
	if (counters && outcome < OUTCOME_SLOTS)
		counters->outcomes[outcome]++;
}

INLINE __u32 payload_end(const struct packet *p)
{
	return p->payload_offset + p->in.payload_length;
}

INLINE __u32 checksum_offset(const struct packet *p)
{
	return p->payload_offset - sizeof(struct udphdr) + (is_tcp(p) ? TCP_CHECKSUM_OFFSET : offsetof(struct udphdr, check));
}

/* Returns the slot that find_service() gave if that service takes the packet's protocol, or else 0. */
INLINE __u32 if_served(const struct packet *p, __u32 slot, bool tcp)
{
	if (!enabled(FEATURE_TCP))
		return slot;

	const struct service *service = configured(p, &services, slot);

	return service && (tcp ? service->takes_tcp : service->takes_quic || service->takes_udp) ? slot : 0;
}

/* Whether the packet is a datagram of a service that takes it for no QUIC. */
INLINE bool is_plain_udp(const struct packet *p)
{
	const struct service *service = enabled(FEATURE_UDP) && !is_tcp(p) ? configured(p, &services, p->service) : NULL;

	return service && service->takes_udp;
}

INLINE bool has_next_hop(const struct server *server)
{
	return server->mtu;
}

/* Returns the server that has this id today, or NULL. */
INLINE const struct server *server_with_id(const struct packet *p, __u32 id)
{
	const struct server *server = configured(p, &servers, id & 0xffff);

	return id && server && server->id == id ? server : NULL;
}

/* Returns the server's slot if it belongs to the packet's service, or else 0. */
INLINE __u32 slot_in_service(const struct packet *p, const struct server *server)
{
	return server && server->service == p->service ? server->id & 0xffff : 0;
}

/* The server that the agent, or `doctor`, has named for the packet, or 0. */
INLINE __u32 directed_server(const struct packet *p)
{
	return slot_in_service(p, configured(p, &servers, p->directive.server));
}

INLINE bool forwards_by(const struct server *server, __u32 modes)
{
	return enabled(modes) && server->forward & modes;
}

INLINE bool translates(const struct server *server)
{
	return forwards_by(server, FEATURE_NAT | FEATURE_DNAT);
}

INLINE bool is_joined(const struct service *service)
{
	return enabled(FEATURE_JOIN) && service && service->join.keys.count;
}

INLINE bool came_from_server(const struct packet *p)
{
	return enabled(FEATURE_JOIN) && p->returned.kind;
}

INLINE __u32 tunnel_overhead(const struct server *server)
{
	if (forwards_by(server, FEATURE_JOIN))
		return join_overhead(server->ipv6);
	if (!forwards_by(server, FEATURE_IPIP | FEATURE_GUE))
		return 0;
	return ip_header_length(server->ipv6) + (forwards_by(server, FEATURE_GUE) ? sizeof(struct udphdr) : 0);
}
