/*
 * A UDP_SEGMENT batch, on an interface without checksum offload. Since Linux 6.11 the kernel accepts one, and notes where
 * its checksums belong. But it does not move that note when the packet gets more headroom, and then refuses to
 * cut the batch up. So we do that here, and send each datagram through the hook again.
 */
#pragma once

#include "join/translate.h"

#define CHUNK 256

/* Each of a batch's 128 datagrams, at most, begins a new chunk. */
#define CHUNKS (0x10000 / CHUNK + 128)

struct chunk {
	__u64 words[CHUNK / 8];
};

PER_CPU(chunks, struct chunk, CHUNKS);

/* Each datagram overwrites struct packet on its way through. */
PER_CPU(batch_headers, struct headers, 1);

/* The helper leaves a checksum alone that the device is to finish, unless the pseudo-header has changed. */
INLINE bool lacks_checksum_offload(struct __sk_buff *skb, const struct packet *p)
{
	__u16 checksum = p->inner.headers.checksum;

	bpf_l4_csum_replace(skb, checksum_offset(&p->inner), 0, 1, 0);
	bpf_skb_load_bytes(skb, checksum_offset(&p->inner), &checksum, sizeof(checksum));
	return checksum != p->inner.headers.checksum;
}

/* Copies up to one chunk out of the packet, or into it. Returns the sum of its octets. */
GLOBAL __u32 copy_chunk(struct __sk_buff *skb, __u32 index, __u32 offset, __u32 end, int restores)
{
	struct chunk *chunk = lookup(&chunks, index);
	__u64 length = end - offset < CHUNK ? end - offset : CHUNK;

	if (!chunk)
		return 0;
	/* In this form an old verifier sees that it is not zero. */
	length--;
	barrier_value(length);
	length = length % CHUNK + 1;
	if (restores) {
		bpf_skb_store_bytes(skb, offset, chunk, length, 0);
		return fold((__u32)bpf_csum_diff(NULL, 0, (void *)chunk, CHUNK, 0));
	}
	__builtin_memset(chunk, 0, CHUNK);
	return bpf_skb_load_bytes(skb, offset, chunk, length);
}

GLOBAL __u32 copy_datagram(struct __sk_buff *skb, __u32 first_chunk, __u32 offset, __u32 end, int restores)
{
	__u32 sum = 0;

	REPEAT(i, 0x10000 / CHUNK) {
		if (offset + i * CHUNK >= end)
			break;
		sum += copy_chunk(skb, first_chunk + i, offset + i * CHUNK, end, restores);
	}
	return sum;
}

/* Makes the packet this one datagram, and sends a copy of it. */
GLOBAL int send_datagram(struct __sk_buff *skb, __u32 first_chunk, __u32 length)
{
	struct packet *p = current_packet();
	struct headers *headers = lookup(&batch_headers, 0);

	if (!p || !headers)
		return 0;

	__u32 start = ETH_HLEN + ip_header_length(headers->ipv6) + sizeof(struct udphdr);

	if (bpf_skb_change_tail(skb, start + length, 0))
		return 0;
	headers->payload_length = length;
	headers->checksum = udp_checksum(copy_datagram(skb, first_chunk, start, start + length, true) + sum_headers(headers));
	write_datagram_headers(p->buffer, headers, headers->ipv6);
	if (headers->ipv6 ? bpf_skb_store_bytes(skb, ETH_HLEN, p->buffer, sizeof(struct ipv6hdr) + sizeof(struct udphdr), 0) :
			    bpf_skb_store_bytes(skb, ETH_HLEN, p->buffer, sizeof(struct iphdr) + sizeof(struct udphdr), 0))
		return 0;
	return bpf_clone_redirect(skb, skb->ifindex, 0);
}

GLOBAL int send_one_by_one(struct __sk_buff *skb)
{
	const struct packet *p = current_packet();
	struct headers *headers = lookup(&batch_headers, 0);

	if (!p || !headers)
		return drop(DROPPED_INTERNAL);
	*headers = p->inner.headers;

	__u32 start = payload_offset(&p->inner), total = skb->len - start, size = skb->gso_size, each = (size + CHUNK - 1) / CHUNK;

	/* All are copied out first, because the packet shrinks to the first. */
	REPEAT(i, 128)
		if (i * size < total)
			copy_datagram(skb, i * each, start + i * size, start + (total - i * size < size ? total : (i + 1) * size), false);
	REPEAT(i, 128)
		if (i * size < total)
			send_datagram(skb, i * each, total - i * size < size ? total - i * size : size);
	return count(SENT_BATCHES_CUT_UP, TC_ACT_STOLEN);
}
