/* Exchanges the service's address and port for our own, and back. The helpers know whether a checksum is finished. */
#pragma once

#include "join/packet.h"
#include "lib/tcp_options.h"

/* Sets p->local, for a tunnel to this address of ours. Returns false if we have no address in the client's family. */
INLINE bool address_to_program(struct packet *p, const struct address *tunnel_end)
{
	const struct tuple *public = &p->back.public;
	bool ipv6 = !is_ipv4(&public->source);
	const volatile struct address *other = ipv6 ? &settings.addresses[1] : &settings.addresses[0];

	p->local = (struct tuple){ public->source, *tunnel_end, public->source_port, p->header.port };
	if (ipv6 == is_ipv4(tunnel_end))
		p->local.destination = (struct address){ { other->word[0], other->word[1] } };

	/* When we are our own client, replies to our address would never leave. So the client takes the service's. */
	if (is_own_address(&public->source))
		p->local.source = public->destination;
	return p->local.destination.word[0] || p->local.destination.word[1];
}

INLINE __u16 change_of_sum(__u64 from, __u64 to)
{
	return fold(to + negate(from));
}

INLINE __u16 change_of_addresses(const struct tuple *from, const struct tuple *to, bool ipv6)
{
	return change_of_sum(sum_addresses(from, ipv6), sum_addresses(to, ipv6));
}

INLINE __u16 change_of_ports(const struct tuple *from, const struct tuple *to)
{
	return change_of_sum(*(__u32 *)&from->source_port, *(__u32 *)&to->source_port);
}

/* `flags` are for IPv6. The checksum in an IPv4 header makes up for the new addresses in every sum that covers both. */
INLINE bool store_addresses(struct __sk_buff *skb, const struct ip_packet *packet, const struct tuple *to, __u64 flags)
{
	const __be32 pair[2] = { to_ipv4(&to->source), to_ipv4(&to->destination) };

	if (packet->headers.ipv6)
		return !bpf_skb_store_bytes(skb, packet->offset + offsetof(struct ipv6hdr, saddr), to, 2 * sizeof(struct address), flags);
	return !bpf_skb_store_bytes(skb, packet->offset + offsetof(struct iphdr, saddr), pair, sizeof(pair), 0) &&
	       !bpf_l3_csum_replace(skb, packet->offset + offsetof(struct iphdr, check), 0,
				    change_of_addresses(&packet->headers.tuple, to, false), 0);
}

INLINE bool store_ports(struct __sk_buff *skb, const struct ip_packet *packet, const struct tuple *to)
{
	return !bpf_skb_store_bytes(skb, transport_offset(packet), &to->source_port, 2 * sizeof(__be16), 0);
}

INLINE __u32 checksum_offset(const struct ip_packet *packet)
{
	return transport_offset(packet) + (packet->headers.tcp ? TCP_CHECKSUM_OFFSET : offsetof(struct udphdr, check));
}

/* Gives p->inner the tuple that the application sees or, for a reply, the one that the client sees. */
GLOBAL int translate(struct __sk_buff *skb, int is_reply)
{
	const struct packet *p = current_packet();

	if (!p)
		return false;

	const struct headers *headers = &p->inner.headers;
	__u64 flags = headers->tcp ? 0 : BPF_F_MARK_MANGLED_0;
	struct tuple to = p->local;

	if (is_reply) {
		to = p->back.public;
		reverse(&to);
	}
	if (!store_addresses(skb, &p->inner, &to, BPF_F_RECOMPUTE_CSUM))
		return false;
	if (is_later_fragment(&p->inner))
		return true;
	return store_ports(skb, &p->inner, &to) &&
	       !bpf_l4_csum_replace(skb, checksum_offset(&p->inner), 0, change_of_addresses(&headers->tuple, &to, headers->ipv6),
				    flags | BPF_F_PSEUDO_HDR) &&
	       !bpf_l4_csum_replace(skb, checksum_offset(&p->inner), 0, change_of_ports(&headers->tuple, &to), flags);
}

/* Makes p->inner an error about the reply as the application sent it. `shift` has been added to its sequence number. */
GLOBAL int translate_error(struct __sk_buff *skb, __u32 shift)
{
	const struct packet *p = current_packet();

	if (!p)
		return false;

	const struct tuple *quoted = &p->quote.headers.tuple;
	__u32 checksum = transport_offset(&p->inner) + offsetof(struct icmp_header, checksum);
	bool ipv6 = p->inner.headers.ipv6;
	struct tuple to = p->local;

	reverse(&to);

	__be32 sequence = p->quote.headers.sequence;
	__u16 change = fold(change_of_ports(quoted, &to) + (ipv6 ? change_of_addresses(quoted, &to, true) : 0) + shift_number(&sequence, -shift));

	if (shift && bpf_skb_store_bytes(skb, transport_offset(&p->quote) + offsetof(struct tcphdr, seq), &sequence, sizeof(sequence), 0))
		return false;
	if (!store_addresses(skb, &p->quote, &to, 0) || !store_ports(skb, &p->quote, &to) || bpf_l4_csum_replace(skb, checksum, 0, change, 0))
		return false;
	to.source = p->inner.headers.tuple.source;
	to.destination = p->local.destination;
	return store_addresses(skb, &p->inner, &to, BPF_F_RECOMPUTE_CSUM) &&
	       (!ipv6 || !bpf_l4_csum_replace(skb, checksum, 0, change_of_addresses(&p->inner.headers.tuple, &to, true), BPF_F_PSEUDO_HDR));
}

/* For a SYN or a SYN-ACK in p->inner. Each makes the other end send segments that fit once they are wrapped. */
GLOBAL int clamp_to_tunnel(struct __sk_buff *skb, int outer_ipv6)
{
	const struct packet *p = current_packet();

	if (!p || bpf_skb_pull_data(skb, transport_offset(&p->inner) + 4 * p->segment.doff))
		return 0;

	void *tcp = (void *)(long)skb->data + transport_offset(&p->inner) % HEADERS_LIMIT;
	__u16 change = clamp_mss(tcp, (void *)(long)skb->data_end, mss_for(settings.mtu - join_overhead(outer_ipv6), p->inner.headers.ipv6));

	return change ? bpf_l4_csum_replace(skb, checksum_offset(&p->inner), 0, change, 0) : 0;
}
