/* What the stages know about the packet in hand, and how they say what became of it. */
#pragma once

#include "maps.h"

/* The IP and UDP headers of a datagram, in either family. */
struct headers {
	struct tuple tuple;
	__be32 label; /* IPv4's id and fragment field, or IPv6's flow label */
	__u32 payload_length;
	__u16 checksum;
	__u8 ipv6;
	__u8 traffic_class;
	__u8 ttl;
};

#define PROXY_TEXT_MAX 128

/*
 * Held per CPU rather than on the stack: global functions can reach it, and the verifier, which
 * does not track its contents, sees the many paths through the stages as few.
 */
struct packet {
	struct headers in;
	struct headers out;
	struct hop last_hop;
	__u64 cid[3];
	__u64 flow_tag;
	__u32 cid_length; /* for a short header, the most that it can be */
	__u32 ip_offset;
	__u32 ip_length;
	__u32 payload_offset;
	__u32 service;
	__u32 server;
	__u32 outcome;
	__u32 nat_window;
	__be16 nat_port;
	__u8 long_header;
	__u8 decisive_octets; /* of the CID, if later packets may repeat this one's decision; else 0 */
	__u8 is_reply;
	__u8 injected; /* by the agent, rather than received */
	__u8 checksum_unfinished;
	__u8 displacement; /* see struct relay_order */
	__u64 next_icmp_time;
	char proxy_text[PROXY_TEXT_MAX + 8];
} __attribute__((aligned(8)));

PER_CPU(packets, struct packet, 1);

/* Returned by a stage in place of an XDP action, to go on to the next. */
#define CONTINUE (-1)

INLINE struct packet *current_packet(void)
{
	return element(&packets, 0);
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

INLINE void count_event(const struct packet *p, enum event event)
{
	struct service_counters *counters = element(&service_counts, p->service);

	if (counters)
		counters->events[event]++;
}

INLINE void count_outcome(const struct packet *p)
{
	struct service_counters *counters = element(&service_counts, p->service);
	__u64 outcome = p->outcome;

	pin(outcome);
	if (counters && outcome < OUTCOME_SLOTS)
		counters->outcomes[outcome]++;
}

INLINE bool same_address(const struct address *a, const struct address *b)
{
	return !((a->word[0] ^ b->word[0]) | (a->word[1] ^ b->word[1]));
}

INLINE struct address from_ipv4(__be32 address)
{
	return (struct address){ { 0, (__u64)address << 32 | 0xffff0000 } };
}

INLINE __be32 to_ipv4(const struct address *address)
{
	return address->word[1] >> 32;
}

INLINE bool is_ipv4(const struct address *address)
{
	return !address->word[0] && (__u32)address->word[1] == 0xffff0000;
}

INLINE void reverse(struct tuple *tuple)
{
	*tuple = (struct tuple){ tuple->destination, tuple->source, tuple->destination_port, tuple->source_port };
}

INLINE __u32 ip_header_length(bool ipv6)
{
	return ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

INLINE __u32 datagram_length(const struct headers *headers)
{
	return ip_header_length(headers->ipv6) + sizeof(struct udphdr) + headers->payload_length;
}

INLINE __u32 payload_end(const struct packet *p)
{
	return p->payload_offset + p->in.payload_length;
}

/* Returns the server that a state table names, unless a reload has since removed it. */
INLINE const struct server *server_with_id(__u32 id)
{
	const struct server *server = element(&servers, id & 0xffff);

	return id && server && server->id == id ? server : NULL;
}
