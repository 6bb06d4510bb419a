/*
 * Transmits, from tc ingress, the frames that XDP has rewritten and cannot send itself: to and from
 * loopback, between links that are not both native, and batches. Unlike XDP, this path also segments them and
 * finishes their checksums where the device cannot.
 */
#include <linux/pkt_cls.h>

#include "balancer/shared.h"
#include "relay/batches.h"
#include "relay/mark.h"

CONSTANT struct link links[MAX_LINKS] = {};

/* The balancer's. */
PER_CPU(kernel_handoffs, struct kernel_handoffs, 1);

#define CHUNK 128 /* no less than the longest PROXY header */

/* Moves the last CHUNK of the octets from `start` to `end`, or all if they are fewer, `distance` further on. */
GLOBAL int move_chunk(struct __sk_buff *skb, __u32 start, __u32 end, __u32 distance)
{
	__u64 length = end - start;
	__u8 chunk[CHUNK] = {}; /* an old verifier wants a buffer of variable length written first */

	if (length > CHUNK)
		length = CHUNK;
	/* In this form an old verifier sees that it is not zero. */
	length--;
	barrier_value(length);
	length = length % CHUNK + 1;
	return bpf_skb_load_bytes(skb, end - length, chunk, length) ?:
		       bpf_skb_store_bytes(skb, end - length + distance, chunk, length, 0);
}

/*
 * The kernel remembers where in the buffer an unfinished checksum belongs, and after a prefix that is
 * the prefix's last two octets. So slide the packet along its buffer until the UDP header is back there.
 */
INLINE bool restore_checksum_place(struct __sk_buff *skb, __u64 distance)
{
	__u32 length = skb->len;
	__u8 first[CHUNK];

	distance--;
	barrier_value(distance);
	distance = distance % CHUNK + 1;
	if (bpf_skb_load_bytes(skb, ETH_HLEN, first, distance) ||
	    bpf_skb_adjust_room(skb, -distance, BPF_ADJ_ROOM_MAC, 0) || bpf_skb_change_tail(skb, length, 0))
		return false;
	for (__u64 moved = 0, end = length - distance; moved < 0x10000 && ETH_HLEN + moved < end; moved += CHUNK)
		if (move_chunk(skb, ETH_HLEN, end - moved, distance))
			return false;
	return !bpf_skb_store_bytes(skb, ETH_HLEN, first, distance, 0);
}

/* GRO merges frames after native XDP has counted each, and before generic XDP counts them as one. */
GLOBAL int count_relayed(struct __sk_buff *skb)
{
	struct kernel_handoffs *counts = lookup(&kernel_handoffs, 0);
	__u32 ifindex = skb->ifindex, segments = skb->gso_segs;

	if (!counts)
		return 0;
	counts->relayed++;
#pragma unroll
	for (int slot = 0; segments > 1 && slot < MAX_LINKS; slot++)
		if (links[slot].native && links[slot].ifindex == ifindex)
			counts->relayed += segments - 1;
	return 0;
}

SEC("tc")
int quiclb_relay(struct __sk_buff *skb)
{
	struct ethhdr *eth = (void *)(long)skb->data;

	if ((void *)(eth + 1) > (void *)(long)skb->data_end || !has_relay_mark(eth))
		return TC_ACT_UNSPEC;

	const struct relay_order order = *relay_order(eth);
	const volatile struct link *link = &links[order.slot % MAX_LINKS];

	copy_mac(eth->h_source, link->mac);
	if (link->loopback)
		copy_mac(eth->h_dest, link->mac);
	if ((order.task == RELAY_WRAP && !wrap_batch(skb)) || (order.task == RELAY_RELABEL && !relabel_batch(skb)))
		return TC_ACT_SHOT;
	if (!link->loopback) {
		/* If GRO has merged such frames, it has also marked the checksum's place anew. */
		if (order.displacement && skb->gso_segs <= 1 && !restore_checksum_place(skb, order.displacement))
			return TC_ACT_SHOT;
		count_relayed(skb);
		return bpf_redirect(link->ifindex, 0);
	}

	/* Entering as if received drops the route that a looped-back packet still carries. */
	count_relayed(skb);
	return bpf_redirect(link->ifindex, BPF_F_INGRESS);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
