/* What the stages know about the packet in hand, and how they read it. */
#pragma once

#include <linux/pkt_cls.h>
#include <linux/tcp.h>

#include "join/maps.h"
#include "lib/fragment.h"
#include "lib/icmp.h"

struct ip_packet {
	struct headers headers;
	struct icmp_header icmp;
	struct piece piece;
	__u32 offset;
	__u32 length;
	__u8 header_length;
	__u8 protocol;
};

/* Held per CPU, where global functions can reach it. */
struct packet {
	struct ip_packet outer;
	struct join_header header;
	struct ip_packet inner; /* on the way out, the only one */
	struct ip_packet quote; /* of an ICMP error */
	struct listener listener;

	/* The flow that it belongs to. */
	struct tuple local;
	struct way_back back;
	__u64 hash;
	__u32 flow;
	__u8 is_tcp;
	__u8 begins_flow; /* the segment has been given a new one */

	struct tcphdr segment;
	__u64 cid; /* a digest */
	__u32 cid_length;

	/* Room for what helpers read and write. */
	__u64 buffer[12];
	struct bpf_sock_tuple socket_query;
	struct flow_list list;
};

PER_CPU(packets, struct packet, 1);

/* Returned by a stage in place of an action, to go on to the next. */
#define CONTINUE (-2)

/* Leaves the packet to the interface's other filters, and then to its way. */
#define PASS TC_ACT_UNSPEC

INLINE struct packet *current_packet(void)
{
	return lookup(&packets, 0);
}

INLINE int count(enum outcome outcome, int action)
{
	__u64 *counter = lookup(&counts, outcome);

	if (counter)
		++*counter;
	return action;
}

/* TC_ACT_SHOT would give the sending application an error, where a lossy path gives it none. */
INLINE int drop(enum outcome reason)
{
	return count(reason, TC_ACT_STOLEN);
}

INLINE __u64 now(void)
{
	return bpf_jiffies64();
}

INLINE __u64 milliseconds(__u64 count)
{
	return count * settings.ticks_per_second / 1000;
}

INLINE bool has_port(const volatile __u8 *bitmap, __u64 port)
{
	barrier_value(port);
	port &= 0xffff;
	return bitmap[port / 8] >> port % 8 & 1;
}

INLINE __u32 transport_offset(const struct ip_packet *packet)
{
	return packet->offset + packet->header_length;
}

INLINE __u32 payload_offset(const struct ip_packet *packet)
{
	return transport_offset(packet) + sizeof(struct udphdr);
}

INLINE bool is_icmp(const struct ip_packet *packet)
{
	return packet->protocol == (packet->headers.ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
}

INLINE bool is_fragment(const struct ip_packet *packet)
{
	return packet->piece.offset || packet->piece.has_more;
}

INLINE bool is_later_fragment(const struct ip_packet *packet)
{
	return packet->piece.offset;
}

INLINE bool is_transport(const struct ip_packet *packet)
{
	return packet->protocol == IPPROTO_UDP || packet->protocol == IPPROTO_TCP;
}

/* Reads an IP header without options or extensions, but for that of a fragment, and the eight octets behind it. */
INLINE bool read_packet(struct __sk_buff *skb, struct packet *p, struct ip_packet *packet, __u32 offset)
{
	const struct iphdr *ipv4 = (void *)p->buffer;
	const struct ipv6hdr *ipv6 = (void *)p->buffer;
	struct headers *headers = &packet->headers;
	__u64 start = 0;

	if (bpf_skb_load_bytes(skb, offset, p->buffer, sizeof(*ipv4)))
		return false;
	if (*(const __u8 *)ipv4 == 0x45) {
		read_ipv4(headers, ipv4);
		packet->length = bpf_ntohs(ipv4->tot_len);
		packet->header_length = sizeof(*ipv4);
		packet->piece = ipv4_piece(ipv4);
	} else if (ipv6->version == 6 && !bpf_skb_load_bytes(skb, offset, p->buffer, sizeof(*ipv6))) {
		read_ipv6(headers, ipv6);
		packet->length = sizeof(*ipv6) + bpf_ntohs(ipv6->payload_len);
		packet->header_length = sizeof(*ipv6);
		packet->piece = (struct piece){ .protocol = ipv6->nexthdr };
		if (has_mapped_address(&headers->tuple))
			return false;
		if (ipv6->nexthdr == IPPROTO_FRAGMENT) {
			if (bpf_skb_load_bytes(skb, offset + sizeof(*ipv6), p->buffer, sizeof(struct ipv6_fragment_header)))
				return false;
			packet->header_length = fragment_headers_length(true);
			packet->piece = ipv6_piece((const void *)p->buffer);
		}
	} else {
		return false;
	}
	packet->offset = offset;
	packet->protocol = packet->piece.protocol;

	/* A last fragment may have fewer. */
	if (bpf_skb_load_bytes(skb, transport_offset(packet), &start, sizeof(start)) && !is_later_fragment(packet))
		return false;
	*(__u64 *)&packet->icmp = start;
	if (packet->protocol == IPPROTO_TCP)
		read_tcp_start(headers, &start, packet->length - packet->header_length);
	else
		read_udp(headers, (void *)&start);
	return true;
}

/* A tagged frame belongs to a VLAN's own interface, and comes by its hooks too. */
INLINE bool read_frame(struct __sk_buff *skb, struct packet *p, struct ip_packet *packet)
{
	return (skb->protocol == bpf_htons(ETH_P_IP) || skb->protocol == bpf_htons(ETH_P_IPV6)) && !skb->vlan_present &&
	       read_packet(skb, p, packet, ETH_HLEN);
}

/* Reads the packet that p->inner quotes, if that is an ICMP error. An error goes to the sender of what it quotes. */
GLOBAL int read_quote(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	return p && is_icmp(&p->inner) && is_icmp_error(p->inner.icmp.type, p->inner.headers.ipv6) &&
	       read_packet(skb, p, &p->quote, payload_offset(&p->inner)) && is_transport(&p->quote) && !is_later_fragment(&p->quote) &&
	       same_address(&p->quote.headers.tuple.source, &p->inner.headers.tuple.destination);
}

INLINE bool read_segment(struct __sk_buff *skb, struct packet *p, const struct ip_packet *packet)
{
	return !bpf_skb_load_bytes(skb, transport_offset(packet), &p->segment, sizeof(p->segment));
}

INLINE bool is_own_address(const struct address *address)
{
	return bpf_map_lookup_elem(&own_addresses, address);
}

/* Copies the listener of p->back.public to p->listener. Returns false if no service has that address and port. */
GLOBAL int find_listener(void)
{
	struct packet *p = current_packet();

	if (!p)
		return false;

	struct endpoint key = { p->back.public.destination, p->back.public.destination_port, {} };

	if (settings.has_port_ranges)
		key.port = first_of_group(lookup(&port_groups, port_group_index(key.port)), key.port);

	const struct listener *listener = bpf_map_lookup_elem(&listeners, &key);

	if (!listener) {
		key.address = is_ipv4(&key.address) ? from_ipv4(0) : (struct address){};
		listener = bpf_map_lookup_elem(&listeners, &key);
	}
	if (listener)
		p->listener = *listener;
	return listener != NULL;
}

INLINE struct service_state *service_state_of(const struct packet *p)
{
	return bpf_map_lookup_elem(&service_states, &p->listener.service);
}
