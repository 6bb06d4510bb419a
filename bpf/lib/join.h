/*
 * The tunnel of `join`, as the balancer and the servers both see it (docs/internals/join-protocol.md):
 *
 *   IP | UDP, with no checksum | struct join_header | an IP packet between a client and the service's address
 */
#pragma once

#include "lib/headers.h"
#include "lib/siphash.h"

/* The top bits are those of no version of GUE, so `gue` can share the port. Append only, to either group. */
enum join_kind {
	/* To a server. */
	JOIN_OPEN = 0xc0, /* it may begin a connection */
	JOIN_DELIVER, /* take it if it is yours, or else return it */
	JOIN_ASK, /* claim it if it is yours, or else return it */
	JOIN_OFFER, /* claim it if it is yours, or else see whether the application answers as its owner */
	JOIN_TAKE, /* take it, whoever owns it */
	JOIN_HEARTBEAT,
	JOIN_LIST,
	JOIN_FRAGMENT, /* a later one. It shows no ports, so `echo` has them */

	/* To a balancer's XDP program. */
	JOIN_REPLY = 0xd0,
	JOIN_RETURN, /* it is not mine */
	JOIN_DOUBT, /* I know its 4-tuple or its CID, so it is mine unless another server claims it or outranks me */
	JOIN_CLAIM,
	JOIN_CLOSED, /* it would begin a connection, and my application has stopped listening */
	JOIN_REPLY_FRAGMENT, /* of UDP, the first or a later one. `port` is the service's, and the client's counts as 0 */

	/* To the socket that sent a heartbeat, or asked for a list. */
	JOIN_REPORT = 0xe0,
	JOIN_WRONG_KEY, /* these two have no tag */
	JOIN_UNKNOWN_SERVICE,
};

INLINE bool is_for_server(__u8 kind)
{
	return (kind & 0xf0) == JOIN_OPEN;
}

INLINE bool is_for_balancer(__u8 kind)
{
	return (kind & 0xf0) == JOIN_REPLY;
}

/* Only the first three go with a client's packet, whose other five bits are the rank of the doubter (bpf/join/doubt.h). */
enum join_flag {
	JOIN_SPEAKS_QUIC = 1 << 0, /* from a server, whose application has answered an Initial */
	JOIN_NEVER_RESETS = 1 << 1, /* in an offer: the application sends no stateless resets, so its first answer is proof */
	JOIN_SPLICED = 1 << 2, /* with a SYN: its client has had a cookie, which is in the acknowledgement field */
	JOIN_DRAINED = 1 << 3, /* in a report, the server says so; in a heartbeat, the balancer has heard so */
	JOIN_LACKS_ADDRESS = 1 << 4, /* with a list: the server has no address in the family that was asked about */
	JOIN_UDP_CLOSED = 1 << 5, /* with a list: no application listens on UDP there */
};

#define JOIN_DOUBT_SHIFT 3
#define JOIN_HIGHEST_DOUBT (0xff >> JOIN_DOUBT_SHIFT)

/* That of a flow which was used two to four seconds ago. A lower rank yields to the search, as the port may have a new client. */
#define JOIN_FIRM_DOUBT 11

struct join_header {
	__u8 kind;
	__u8 asked; /* the balancer's note of the servers that have returned this packet */
	__u8 doubter; /* and of the one whose doubt ranks highest */
	__u8 flags;
	__u16 server; /* the balancer's number for it; 0 in a reply to another balancer than the flow came by */
	__be16 port; /* on which the server's application listens */
	__u64 echo; /* the balancer's way back to the client, or a question's nonce */
	__u64 tag;
};

/* For a balancer's own probe, in place of the way back to a client. No neighbour has this MAC. */
#define PROBE_ECHO (1ULL << 48)

/* The first signs. Either is accepted, so that keys can be replaced one host at a time. */
struct join_keys {
	__u64 words[2][2];
	__u64 count;
};

INLINE __u32 join_overhead(bool ipv6)
{
	return ip_header_length(ipv6) + sizeof(struct udphdr) + sizeof(struct join_header);
}

/* All that a tag covers. A batch of segments has one header for them all, so that cannot include the payload. */
struct join_claims {
	const struct join_header *header;
	const struct address *sender; /* the outer source */
	const struct tuple *flow; /* from the client to the service, whichever way the packet goes */
	bool tcp;
};

INLINE __u64 join_tag(const __u64 key[2], const struct join_claims claims, const bool inner_ipv6, const bool outer_ipv6)
{
	const struct tuple *flow = claims.flow;
	struct siphash state = sip_begin(key);

	sip_absorb(&state, *(const __u64 *)claims.header);
	sip_absorb(&state, claims.header->echo);
	sip_absorb_addresses(&state, flow, inner_ipv6);
	if (outer_ipv6)
		sip_absorb(&state, claims.sender->word[0]);
	sip_absorb(&state, claims.sender->word[1]);

	/* Each pair of families gives the message another length. */
	return sip_end(&state, *(const __u32 *)&flow->source_port | (__u64)claims.tcp << 32, 37 + 24 * inner_ipv6 + 8 * outer_ipv6);
}

/* RFC 7510, section 3: the source port spreads flows over links and queues, and is one of the dynamic range. */
INLINE __be16 entropy_port(__u64 hash)
{
	return hash | bpf_htons(0xc000);
}

#define ECN_BITS 3

/* Writes the outer IP and UDP headers. They are not ECN-capable, so a router's mark cannot be lost (RFC 6040). */
INLINE void write_outer_headers(void *at, const struct tuple *ends, const bool ipv6, __u8 traffic_class, __u32 inner_length)
{
	const struct headers outer = {
		.tuple = *ends,
		.label = plain_label(ipv6),
		.payload_length = sizeof(struct join_header) + inner_length,
		.traffic_class = traffic_class & ~ECN_BITS,
		.ttl = DEFAULT_TTL,
	};

	write_datagram_headers(at, &outer, ipv6);
}
