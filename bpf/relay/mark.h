/* The mark by which XDP asks relay.bpf.c to transmit a frame: a source MAC that no wire carries. */
#pragma once

#include "lib/base.h"

/*
 * The first four octets, with the group bit set. The last two are a struct relay_order. XDP drops a
 * received frame that has the mark. It is also secret, in case someone takes the XDP program off.
 */
CONSTANT __u32 relay_mark = 0;

INLINE bool has_relay_mark(const void *eth)
{
	return *(__u32 *)(eth + ETH_ALEN) == relay_mark;
}

/* What XDP leaves to batches.h. */
enum relay_task {
	RELAY_SEND_ONLY,
	RELAY_WRAP,
	RELAY_RELABEL,
};

struct relay_order {
	__u8 slot : 4; /* of the link to send on */
	__u8 task : 4;
	__u8 displacement; /* how far a prefix has pushed the UDP header of an unfinished checksum */
};

INLINE struct relay_order *relay_order(struct ethhdr *eth)
{
	return (struct relay_order *)&eth->h_source[4];
}

INLINE void mark_for_relay(struct ethhdr *eth, struct relay_order order)
{
	*(__u32 *)eth->h_source = relay_mark;
	*relay_order(eth) = order;
}

INLINE void copy_mac(__u8 *to, const volatile __u8 *from)
{
	*(__u32 *)to = *(const volatile __u32 *)from;
	*(__u16 *)(to + 4) = *(const volatile __u16 *)(from + 4);
}
