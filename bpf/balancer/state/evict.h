/*
 * Which entry is evicted when entries or NAT ports run short. An entry is proven once its client has shown that its
 * address is not forged. One rule serves a set of entries and a block of ports, and takes the first of these:
 *
 *   1. An entry that is empty, has lapsed or has ended.
 *   2. If fewer entries than the reserve are unproven: the longest idle proven entry, unless it is active.
 *   3. The longest idle unproven entry.
 *
 * So a flood from forged addresses takes the reserve and no more, while real clients always find room.
 * Uses p->candidates, and writes p->evicted.
 */
#pragma once

#include "balancer/state/table.h"

/* The reserve of each set. The reserve of a block of ports is in struct port_pool. */
#define TABLE_RESERVE 3

/* Longer than the idle timeouts of common QUIC stacks, of 30 to 75 seconds. */
#define SURELY_ENDED_SECONDS 90

/* The steps of the rule. The higher, the sooner it is taken. */
enum victim {
	VICTIM_NONE,
	VICTIM_UNPROVEN,
	VICTIM_PROVEN,
	VICTIM_VACANT,
};

/* What a search found, in one word. Of two, the greater is the better to take. */
union claim {
	struct {
		__u8 way;
		__u8 unproven; /* of the candidates */
		__u8 vacant;
		__u32 idle;
		__u8 victim;
	} __attribute__((packed));
	__u64 word;
};

#define CLAIM_IDLE_SHIFT 24
#define CLAIM_VICTIM_SHIFT 56

/* All ones or all zeros. Arithmetic, because a branch here is a guess for the CPU and a fork for the verifier. */
INLINE __u64 mask_if_above(__u64 value, __u64 limit)
{
	__s64 mask = (__s64)(limit - value) >> 63;

	barrier_value(mask);
	return mask;
}

INLINE __u64 greater(__u64 a, __u64 b)
{
	return a ^ ((a ^ b) & mask_if_above(b, a));
}

/* A lease that nobody may take. An entry has it while it is being filled. */
INLINE __u64 untouchable_lease(void)
{
	return new_lease(now(), 0, GRADE_PROVEN);
}

INLINE __u64 mask_if_lapsed(__u64 word, __u64 idle, __u64 table_timeout)
{
	__u64 own_timeout = seconds((union lease_word){ .word = word }.lease.timeout);

	return ~mask_if_above(own_timeout | (table_timeout & mask_if_above(1, own_timeout)), idle);
}

INLINE bool is_vacant(enum table table, const struct lease *lease)
{
	return lease->grade == GRADE_NONE || !is_live(lease, shape_of(table)->lifetime);
}

/* Applies the rule to p->candidates. Of entries that have lapsed it takes the first, since lookups start there. */
GLOBAL __u64 choose_victim(__u32 table, __u32 reserve)
{
	const struct packet *p = current_packet();
	__u64 time = now(), timeout = shape_of(table)->lifetime;
	__u64 best = 0, oldest_proven = 0, counts = 0;

	if (!p)
		return 0;
	REPEAT(way, WAYS) {
		__u64 word = p->candidates[way % WAYS], idle = idle_at(word, time);
		__u64 lapsed = mask_if_lapsed(word, idle, timeout), grade = word >> 56 & ~lapsed;
		__u64 claim = (__u64)(__u32)(idle | lapsed) << CLAIM_IDLE_SHIFT | (WAYS - 1 - way);
		__u64 proven = mask_if_above(grade, GRADE_UNPROVEN), vacant = mask_if_above(GRADE_UNPROVEN, grade);

		oldest_proven = greater(oldest_proven, claim & proven);
		best = greater(best, (claim | (VICTIM_UNPROVEN | (VICTIM_VACANT & vacant)) << CLAIM_VICTIM_SHIFT) & ~proven);
		counts += (grade & GRADE_UNPROVEN) << 8 | (vacant & 1 << 16);
	}
	if ((__u8)(counts >> 8) < reserve && oldest_proven >> CLAIM_IDLE_SHIFT > active_time())
		best = greater(best, oldest_proven | (__u64)VICTIM_PROVEN << CLAIM_VICTIM_SHIFT);
	return (best ^ (WAYS - 1)) | counts;
}

/* Copies a set's leases to p->candidates. Nothing waits for a load here, so all the entries are fetched at once. */
GLOBAL int gather_set(__u32 table, __u32 index)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;
	if (holds_flows(table)) {
		const struct tags *tags = lookup(&flow_tags, index);

		REPEAT(way, WAYS) {
			const struct flow *flow = tags && tags->ways[way % WAYS] ? flow_at(index * WAYS + way) : NULL;

			p->candidates[way % WAYS] = flow ? lease_word(&flow->lease) : 0;
		}
		return 0;
	}

	const struct record_set *set = record_set_at(table, index);

#pragma unroll
	for (int way = 0; set && way < WAYS; way++)
		p->candidates[way] = lease_word(&set->records[way].lease);
	return 0;
}

/* Gives an entry another tag and lease. It fails if another CPU has changed the lease since it was `seen`. */
GLOBAL int replace_lease(__u32 table, __u32 id, __u64 seen, __u32 tag, __u64 word)
{
	struct lease *lease = lease_at(table, id);
	__u16 *entry_tag = tag_at(table, id);
	struct lease_lock *guard = lock_for(id / WAYS);

	if (!lease || !entry_tag || !guard)
		return false;

	bpf_spin_lock(&guard->lock);

	bool is_unchanged = lease_word(lease) == seen;

	if (is_unchanged) {
		set_lease(lease, word);
		*entry_tag = tag;
	}
	bpf_spin_unlock(&guard->lock);
	return is_unchanged;
}

/* Only a flood fills more than the reserve. Then one victim is as good as another, and the search must be short. */
INLINE bool is_flooded(union claim claim, __u32 reserve)
{
	return claim.victim == VICTIM_UNPROVEN && claim.unproven > reserve;
}

INLINE bool is_full(enum table table, __u32 set)
{
	const struct tags *tags = tags_at(table, set);

	return tags && !has_tag(tags, 0);
}

INLINE union claim claim_in_set(struct packet *p, __u32 table, __u32 set, __u64 *seen)
{
	gather_set(table, set);

	union claim claim = { .word = choose_victim(table, TABLE_RESERVE) };
	__u64 way = claim.way;

	barrier_value(way);
	*seen = p->candidates[way % WAYS];
	return claim;
}

/* Returns an entry for a new key, or NO_ENTRY. Its lease is untouchable until the caller sets another. */
GLOBAL __u32 claim_entry(__u32 table, __u64 hash)
{
	struct packet *p = current_packet();
	__u32 home = home_of(shape_of(table), hash), set = home / WAYS;
	const struct lease *at_home = lease_at(table, home);

	if (!p || !at_home)
		return NO_ENTRY;
	p->evicted = lease_word(at_home);
	if (!is_live(at_home, shape_of(table)->lifetime) && replace_lease(table, home, p->evicted, hash, untouchable_lease()))
		return home;

	union claim best = claim_in_set(p, table, set, &p->evicted);
	__u32 other_set = second_set(shape_of(table), hash);

	/* Keys prefer their first set, where a lookup ends soonest, until that is nearly full. */
	if (best.vacant <= TABLE_RESERVE + 1 && !(is_flooded(best, TABLE_RESERVE) && is_full(table, other_set))) {
		__u64 seen;
		union claim other = claim_in_set(p, table, other_set, &seen);

		if (other.vacant > best.vacant || (!best.vacant && other.word > best.word)) {
			best = other;
			set = other_set;
			p->evicted = seen;
		}
	}

	__u32 id = set * WAYS + best.way;

	if (best.victim == VICTIM_NONE || !replace_lease(table, id, p->evicted, hash, untouchable_lease()))
		return NO_ENTRY;
	if (best.victim != VICTIM_VACANT)
		count_event(p, EVENT_EVICTIONS);
	return id;
}

/*
 * Under direct return no packet proves a client, so we presume it, and a forger can fake that. So an entry may become
 * proven only while its set has room beside the reserve. It then displaces only connections that have surely ended.
 */
GLOBAL int has_room_to_presume(__u32 table, __u32 id)
{
	const struct packet *p = current_packet();
	__u64 time = now(), in_use = 0;

	if (!p)
		return false;
	gather_set(table, id / WAYS);
#pragma unroll
	for (int way = 0; way < WAYS; way++) {
		__u64 word = p->candidates[way];

		/* Both differences are negative for a proven entry that is in use. */
		__u64 both = (GRADE_UNPROVEN - (word >> 56)) & (idle_at(word, time) - seconds(SURELY_ENDED_SECONDS));

		barrier_value(both);
		in_use += both >> 63;
	}
	return in_use < WAYS - TABLE_RESERVE;
}
