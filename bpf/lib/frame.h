/* Reading and writing the frame within the verifier's rules. */
#pragma once

#include "lib/base.h"

/*
 * The program is loaded with BPF_F_XDP_HAS_FRAGS, so a frame may go on past frame_end(), in buffers that only
 * helpers can read. Its headers lie in the first. Those helpers date from Linux 5.18, and only this leads to them.
 */
CONSTANT bool multi_buffer = false;

INLINE void *frame_start(const struct xdp_md *ctx)
{
	return (void *)(long)ctx->data;
}

INLINE void *frame_end(const struct xdp_md *ctx)
{
	return (void *)(long)ctx->data_end;
}

/* Of all its buffers. */
INLINE __u32 frame_length(const struct xdp_md *ctx)
{
	if (multi_buffer)
		return bpf_xdp_get_buff_len((struct xdp_md *)ctx);

	long length = frame_end(ctx) - frame_start(ctx);

	/* Or clang narrows the subtraction to 32 bits, which the verifier forbids on pointers. */
	barrier_value(length);
	return length;
}

/* Returns `length` octets at `offset`, or NULL if the first buffer ends sooner. */
INLINE void *frame_at(const struct xdp_md *ctx, __u64 offset, const __u32 length)
{
	void *at = frame_start(ctx);

	if (offset > 0xffff - length)
		return NULL;

	/*
	 * Checked again on the very register that is added: older verifiers do not link copies. Linux 6.12 does, but
	 * can derive bounds that contradict each other, and then follows an impossible offset. The mask resets them.
	 */
	asm volatile("%1 &= 0xffff\nif %1 > %2 goto +1\n%0 += %1" : "+r"(at), "+r"(offset) : "i"(0xffff - length));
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
	__u64 copy;

	if (likely(word))
		return *word >> 8 * (offset - from);
	return multi_buffer && !bpf_xdp_load_bytes(ctx, from, &copy, sizeof(copy)) ? copy >> 8 * (offset - from) : 0;
}

/* The same, mostly without a call. A long header takes a dozen reads, whose calls would cost a sixth of it. */
INLINE __u64 read_header_word(struct xdp_md *ctx, __u64 offset, __u64 end)
{
	if (offset >= end)
		return 0;

	const __u64 *word = offset + 8 <= end ? frame_at(ctx, offset, sizeof(*word)) : NULL;

	return likely(word) ? *word : read_word(ctx, offset, end);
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
