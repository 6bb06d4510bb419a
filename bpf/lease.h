/*
 * The state tables: open addressing in arrays, where an entry is a lease that runs out unless it is
 * renewed. The kernel's LRU maps would let a flood of new flows push out the live ones. Here a
 * renewal confirms a lease, and a confirmed lease is never evicted. Nothing needs sweeping.
 */
#pragma once

#include "hash.h"
#include "packet.h"

#define LEASE_CONFIRMED 1

/* Returns the entry that a tag tries at each attempt. */
typedef struct lease *(*place_fn)(struct packet *p, __u64 tag, __u32 attempt);

/*
 * The NH step of UMAC: without the key, a sender cannot aim at another flow's places. Leaving the
 * upper half in the second factor saves two instructions, and adds a term that depends on it alone.
 */
INLINE __u64 keyed(__u64 word, const int key_index)
{
	__u64 sum = word + settings.hash_key[key_index];

	return (sum >> 32) * sum;
}

/* Never zero, which marks an entry that was never used. */
INLINE __u64 make_tag(__u64 sum)
{
	return stir(sum ^ sum >> 32) | 1;
}

INLINE __u64 tuple_tag(const struct tuple *tuple, bool ipv6)
{
	const __u64 *from = tuple->source.word, *to = tuple->destination.word;
	__u64 sum = keyed(*(__u32 *)&tuple->source_port, 4);

	if (!ipv6)
		return make_tag(sum + keyed(from[1] >> 32 | (to[1] & ~0xffffffffULL), 0));
	return make_tag(sum + keyed(from[0], 0) + keyed(from[1], 1) + keyed(to[0], 2) + keyed(to[1], 3));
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
		pin(sum);
		sum += keyed(READ_ONCE(cid[i]) & mask[i], 5 + i);
	}
	return sum;
}

INLINE __u32 probe_hash(__u64 tag, __u32 attempt)
{
	return (tag >> 32) + attempt * (__u32)tag;
}

INLINE struct lease *place_in(void *table, __u64 tag, __u32 attempt)
{
	return element(table, probe_hash(tag, attempt) & settings.table_mask);
}

/* Jiffies: the verifier turns this into one load, where the nanosecond clock costs a third of a packet. */
INLINE __u64 now(void)
{
	return bpf_jiffies64();
}

/* No subtraction: the verifier of Linux 5.7 gets its signed bounds wrong, and removes live branches. */
INLINE bool outlasts(const struct lease *lease, __u32 ticks)
{
	return lease->expiry >> 1 > now() + ticks;
}

INLINE bool is_live(const struct lease *lease)
{
	return outlasts(lease, 0);
}

INLINE void renew(struct lease *lease, __u32 ticks)
{
	lease->expiry = (now() + ticks) << 1 | LEASE_CONFIRMED;
}

/* Returns the live entry with this tag, or NULL. */
INLINE void *find_lease(place_fn place, const __u32 attempts, struct packet *p, __u64 tag)
{
	REPEAT(attempt, attempts) {
		struct lease *lease = place(p, tag, attempt);

		if (!lease || !lease->tag)
			break;
		if (lease->tag == tag && is_live(lease))
			return lease;
	}
	return NULL;
}

/* Compare-and-swap needs Linux 5.12. Rivals for an entry saw the same tag, so they share a lock. */
INLINE bool replace_lease(struct lease *lease, struct lease seen, struct lease next)
{
	struct lease_lock *guard = element(&lease_locks, (seen.tag >> 32) % LEASE_LOCKS);

	if (!guard)
		return false;
	bpf_spin_lock(&guard->lock);
	if (lease->tag == seen.tag && lease->expiry == seen.expiry)
		*lease = next;
	bpf_spin_unlock(&guard->lock);
	return READ_ONCE(lease->tag) == next.tag;
}

/* Takes a free entry, or else the oldest unconfirmed one. The caller fills in the rest of it. */
INLINE void *claim_lease(place_fn place, const __u32 attempts, struct packet *p, __u64 tag, __u32 ticks)
{
	struct lease *chosen = NULL, seen = { .expiry = ~0ULL };
	__u64 time = now();

	REPEAT(attempt, attempts) {
		struct lease *lease = place(p, tag, attempt);

		if (!lease)
			return NULL;

		struct lease held = { READ_ONCE(lease->tag), READ_ONCE(lease->expiry) };
		bool free = held.expiry >> 1 <= time;

		if (free || (!(held.expiry & LEASE_CONFIRMED) && held.expiry < seen.expiry)) {
			chosen = lease;
			seen = held;
		}
		if (free)
			break;
	}
	if (!chosen || !replace_lease(chosen, seen, (struct lease){ tag, (time + ticks) << 1 }))
		return NULL;
	if (seen.expiry >> 1 > time)
		count_event(p, EVENT_EVICTIONS);
	return chosen;
}
