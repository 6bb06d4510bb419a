/* The fragments of a reply, as our own stack has cut them: in order, with a finished checksum, and as large as the link. */
#pragma once

#include "join/batches.h"

struct datagram_key {
	struct address source;
	struct address destination;
	__u64 id;
};

/* From the first fragment of each UDP datagram that leaves the host. */
MAP(fragment_ports, LRU_HASH, struct datagram_key, __u32, 4096, 0);

/* Notes the ports of p->inner, or gives them to it. Returns false if they are unknown. */
GLOBAL int follow_fragment(void)
{
	struct packet *p = current_packet();

	if (!p || p->inner.protocol != IPPROTO_UDP)
		return false;

	struct tuple *tuple = &p->inner.headers.tuple;
	const struct datagram_key key = { tuple->source, tuple->destination, p->inner.piece.id };

	if (!is_later_fragment(&p->inner))
		return !bpf_map_update_elem(&fragment_ports, &key, &tuple->source_port, BPF_ANY);

	const __u32 *ports = bpf_map_lookup_elem(&fragment_ports, &key);

	if (ports)
		*(__u32 *)&tuple->source_port = *ports;
	return ports != NULL;
}

/* Gives the packet the headers of `piece`, and sends a copy of it through the hook again. */
INLINE void send_piece(struct __sk_buff *skb, struct packet *p, struct headers *headers, struct piece piece, __u32 length)
{
	write_fragment_headers(p->buffer, headers, headers->ipv6, piece, length);
	if (!(headers->ipv6 ? bpf_skb_store_bytes(skb, ETH_HLEN, p->buffer, fragment_headers_length(true), 0) :
			      bpf_skb_store_bytes(skb, ETH_HLEN, p->buffer, fragment_headers_length(false), 0)))
		bpf_clone_redirect(skb, skb->ifindex, 0);
}

/* Makes two fragments of p->inner. The first is at most `mtu` long, and the second holds the few octets beyond. */
GLOBAL int send_in_two(struct __sk_buff *skb, __u32 mtu)
{
	struct packet *p = current_packet();
	struct headers *headers = lookup(&batch_headers, 0);

	if (!p || !headers)
		return drop(DROPPED_INTERNAL);
	*headers = p->inner.headers;

	__u32 start = transport_offset(&p->inner), kept = (ETH_HLEN + mtu - start) & ~7, rest = skb->len - start - kept;
	struct piece first = p->inner.piece, second = first;

	first.has_more = true;
	second.offset += kept;
	copy_datagram(skb, 0, start + kept, skb->len, false);
	if (bpf_skb_change_tail(skb, start + kept, 0))
		return drop(DROPPED_INTERNAL);
	send_piece(skb, p, headers, first, kept);
	if (bpf_skb_change_tail(skb, start + rest, 0))
		return drop(DROPPED_INTERNAL);
	copy_datagram(skb, 0, start, start + rest, true);
	send_piece(skb, p, headers, second, rest);
	return count(SENT_FRAGMENTS_CUT_UP, TC_ACT_STOLEN);
}
