/* The Internet checksum (RFC 1071). Sums are kept wide, in memory order, and folded at the end. */
#pragma once

#include "lib/frame.h"

INLINE __u64 sum_word(__u64 word)
{
	return (word >> 32) + (__u32)word;
}

INLINE __u16 fold(__u64 sum)
{
	__u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;

	return (half + (half << 16 | half >> 16)) >> 16;
}

INLINE __u16 negate(__u64 sum)
{
	return ~fold(sum);
}

/* The checksum after the sum that it covers has grown by `change` (RFC 1624). */
INLINE __u16 add_to_checksum(__u16 checksum, __u64 change)
{
	return negate((__u16)~checksum + change);
}

/* Zero on the wire would mean "no checksum". */
INLINE __u16 udp_checksum(__u64 sum)
{
	return negate(sum) ?: 0xffff;
}

#define SUM_BLOCK 128

/* For a block past the first buffer. Small pieces keep the stack within what any function is charged. */
INLINE __u64 sum_copied_block(struct xdp_md *ctx, __u64 offset)
{
	__u64 piece[2], sum = 0;

#pragma unroll
	for (__u64 at = 0; at < SUM_BLOCK; at += sizeof(piece)) {
		if (bpf_xdp_load_bytes(ctx, offset + at, piece, sizeof(piece)))
			return 0;
		sum += sum_word(piece[0]) + sum_word(piece[1]);
		barrier_value(sum);
	}
	return sum;
}

GLOBAL __u64 sum_block(struct xdp_md *ctx, __u64 offset)
{
	const __u32 *words = frame_at(ctx, offset, SUM_BLOCK);
	__u64 sum = 0;

	if (!words)
		return multi_buffer ? sum_copied_block(ctx, offset) : 0;
#pragma unroll
	for (int i = 0; i < SUM_BLOCK / 4; i++)
		sum += words[i];
	return sum;
}

GLOBAL __u64 sum_tail(struct xdp_md *ctx, __u64 offset, __u64 end)
{
	__u64 sum = 0;

	for (__u64 i = 0; i < SUM_BLOCK / 8 && offset < end; i++, offset += 8)
		sum += sum_word(read_word(ctx, offset, end));
	return sum;
}

GLOBAL __u64 sum_blocks(struct xdp_md *ctx, __u64 offset, __u64 end)
{
	__u64 sum = 0;

	for (__u64 i = 0; i < 0x10000 / SUM_BLOCK && offset + SUM_BLOCK <= end; i++, offset += SUM_BLOCK)
		sum += sum_block(ctx, offset);
	return sum;
}

INLINE __u64 sum_range(struct xdp_md *ctx, __u64 offset, __u64 end)
{
	return sum_blocks(ctx, offset, end) + sum_tail(ctx, end - (end - offset) % SUM_BLOCK, end);
}
