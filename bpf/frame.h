/* Reading and writing the frame within the verifier's rules. */
#pragma once

#include "base.h"

INLINE void *frame_start(const struct xdp_md *ctx)
{
	return (void *)(long)ctx->data;
}

INLINE void *frame_end(const struct xdp_md *ctx)
{
	return (void *)(long)ctx->data_end;
}

INLINE __u32 frame_length(const struct xdp_md *ctx)
{
	long length = frame_end(ctx) - frame_start(ctx);

	/* Or clang narrows the subtraction to 32 bits, which the verifier forbids on pointers. */
	pin(length);
	return length;
}

/* Returns `length` octets at `offset`, or NULL if the frame ends sooner. */
INLINE void *frame_at(const struct xdp_md *ctx, __u64 offset, const __u32 length)
{
	void *at = frame_start(ctx);

	if (offset > 0xffff - length)
		return NULL;

	/* Checked again on the very register that is added: older verifiers do not link copies. */
	asm volatile("if %1 > %2 goto +1\n%0 += %1" : "+r"(at) : "r"(offset), "i"(0xffff - length));
	return at + length <= frame_end(ctx) ? at : NULL;
}

/* Returns the 8 octets at `offset`, with zeros for those from `end` on. */
GLOBAL __u64 read_word(struct xdp_md *ctx, __u64 offset, __u64 end)
{
	if (offset >= end)
		return 0;

	/* Near the end, read backwards into the headers and shift them out. */
	__u64 from = offset + 8 <= end ? offset : end - 8;
	const __u64 *word = frame_at(ctx, from, sizeof(*word));

	return word ? *word >> 8 * (offset - from) : 0;
}

/*
 * Replaces all that precedes offset `keep` with an untagged Ethernet header and `room` octets for
 * new headers, which it returns. The MACs are left for transmit() to fill in.
 */
INLINE void *reframe(struct xdp_md *ctx, __u32 keep, const __u32 room, bool ipv6)
{
	int shift = keep - ETH_HLEN - room;

	if (shift && bpf_xdp_adjust_head(ctx, shift))
		return NULL;

	void *eth = frame_start(ctx);

	if (eth + ETH_HLEN + room > frame_end(ctx))
		return NULL;
	*(__be16 *)(eth + 2 * ETH_ALEN) = ipv6 ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_IP);
	return eth + ETH_HLEN;
}
