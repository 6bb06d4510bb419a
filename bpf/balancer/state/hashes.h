/*
 * The keyed hashes under which state is filed. Tables outlive a release, so these must never change.
 */
#pragma once

#include "balancer/packet.h"
#include "lib/hash.h"

/*
 * The NH step of UMAC: without the key, a sender cannot aim at another flow's places. Leaving the
 * upper half in the second factor saves two instructions, and adds a term that depends on it alone.
 */
INLINE __u64 keyed(__u64 word, const int key_index)
{
	__u64 sum = word + settings.hash_key[key_index];

	return (sum >> 32) * sum;
}

/* Odd, so that the tag in its low bits is never zero. */
INLINE __u64 finish_hash(__u64 sum)
{
	return mix(sum ^ sum >> 32) | 1;
}

INLINE __u64 tuple_hash(const struct tuple *tuple, bool ipv6)
{
	const __u64 *from = tuple->source.word, *to = tuple->destination.word;
	__u64 sum = keyed(*(__u32 *)&tuple->source_port, 4);

	if (!ipv6)
		return finish_hash(sum + keyed(from[1] >> 32 | (to[1] & ~0xffffffffULL), 0));
	return finish_hash(sum + keyed(from[0], 0) + keyed(from[1], 1) + keyed(to[0], 2) + keyed(to[1], 3));
}

/* Sliding a window along these gives the mask of any length. */
static const __u64 cid_masks[7] = { ~0ULL, ~0ULL, ~0ULL };

/* Hashes `salt` and the first `length` of a CID's 20 octets. Only the low five bits of `length` count. */
INLINE __u64 keyed_cid(const __u64 *cid, __u64 length, __u64 salt)
{
	const volatile __u64 *mask = (const void *)cid_masks + ((24 - length) & 31);
	__u64 sum = keyed((READ_ONCE(*(__u32 *)&cid[2]) & mask[2]) | salt << 32, 7);

	/* A word at a time, or clang loads them all and runs out of registers. */
#pragma unroll
	for (int i = 0; i < 2; i++) {
		barrier_value(sum);
		sum += keyed(READ_ONCE(cid[i]) & mask[i], 5 + i);
	}
	return sum;
}

/* Stands for the first `length` octets of the packet's CID, within one flow. */
INLINE __u32 cid_digest(const struct packet *p, __u32 length)
{
	return finish_hash(keyed_cid(p->cid, length, length)) >> 32;
}

/* Longer than any token that the agent accepts from a Retry. */
#define MAX_HASHED_WORDS 16

/* Extends a hash by a field of the frame. */
GLOBAL __u64 hash_with_field(struct xdp_md *ctx, __u64 hash, __u64 offset, __u64 length)
{
	__u64 end = offset + length;

	hash = finish_hash(keyed(hash, 5) + keyed(length, 6));
	for (__u64 i = 0; i < MAX_HASHED_WORDS && offset < end; i++, offset += 8)
		hash = finish_hash(keyed(hash, 7) + keyed(read_header_word(ctx, offset, end), 8));
	return hash;
}
