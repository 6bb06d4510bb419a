/*
 * Who gives way when entries or NAT ports run short. Writes p->evicted.
 *
 * A quarter of each set is kept for newcomers, who take only from each other and from that reserve.
 * An idle proven entry is moved into the reserve only when another entry becomes proven. So a flood
 * that proves nothing displaces no established flow, while real clients always find room.
 */
#pragma once

#include "balancer/state/lease.h"

/* Of the 16 entries of a set, or of 16 neighbouring ports. */
#define PROVEN_SHARE 12
#define MOST_PRESUMED 14

/*
 * Under direct return no packet can prove anything, and an entry that is used again is presumed real.
 * It displaces only what has outlasted the idle timeouts of common QUIC stacks, of 30 to 75 seconds.
 */
#define PRESUMED_PATIENCE_SECONDS 90

/* The higher, the sooner it is taken. */
enum claim_rank {
	RANK_NEVER,
	RANK_IDLE_PROVEN,
	RANK_NEWCOMER,
	RANK_TIME_WAIT,
	RANK_CLOSED,
	RANK_SPARE,
	RANK_ABANDONED,
	RANK_VACANT,
};

#define RANK_OF(grade, rank) ((rank) << 4 * (grade))
#define ACTIVE_RANKS                                                                 \
	(RANK_OF(GRADE_FREE, RANK_VACANT) | RANK_OF(GRADE_UNPROVEN, RANK_NEWCOMER) | \
	 RANK_OF(GRADE_ANSWERED, RANK_NEWCOMER) | RANK_OF(GRADE_CLOSED, RANK_CLOSED))
#define IDLE_RANKS                                                                           \
	(RANK_OF(GRADE_FREE, RANK_VACANT) | RANK_OF(GRADE_FILLING, RANK_ABANDONED) |         \
	 RANK_OF(GRADE_UNPROVEN, RANK_ABANDONED) | RANK_OF(GRADE_ANSWERED, RANK_ABANDONED) | \
	 RANK_OF(GRADE_CLOSED, RANK_ABANDONED) | RANK_OF(GRADE_SPARE, RANK_SPARE) |          \
	 RANK_OF(GRADE_PROVEN, RANK_IDLE_PROVEN))

/* What a search found, in one word. Of two, the greater is the better to take. */
union claim {
	struct {
		__u8 way;
		__u8 count; /* of the vacant or the proven entries seen */
		__u32 idle;
		__u16 rank;
	} __attribute__((packed));
	__u64 word;
};

/* Arithmetic, because a branch here is a guess for the CPU and a fork for the verifier. */
INLINE __u64 exceeds(__u64 value, __u64 limit)
{
	__u64 difference = limit - value;

	barrier_value(difference);
	return difference >> 63;
}

INLINE __u64 claim_word(__u64 rank, __u64 idle)
{
	return rank << 48 | idle << 16;
}

INLINE __u64 claim_on(const struct lease *lease, __u32 time, __u32 lifetime)
{
	__u64 idle = (__u32)(time - lease->used);
	__u64 grade = lease->grade & (exceeds(idle, lifetime) - 1) & 7;

	/* A handshake that loses packets pauses for 1, 2, 4 and then 8 seconds, so it gets four times as long. */
	__u64 patience = (__u64)active_time() << (2 << GRADE_ANSWERED >> grade & 2);
	__u64 ranks = ((__u64)IDLE_RANKS << 32 | ACTIVE_RANKS) >> 32 * exceeds(idle, patience);

	/*
	 * Of newcomers the oldest goes, and one that its server ignores ages four times as fast. Were it
	 * always the first, a flood that the server answers would take those whose answer is on its way.
	 */
	__u64 age = idle + 3 * (idle - STAMP_LAG) * (1 << GRADE_UNPROVEN >> grade & exceeds(idle, STAMP_LAG));

	return claim_word(ranks >> 4 * grade & 15, (__u32)age);
}

/* Returns the set's best claim, with the count of its vacant entries. */
GLOBAL __u64 best_claim_in(__u32 table, __u32 index)
{
	const struct lease_set *set = set_at(table, index);
	__u32 time = now(), lifetime = shape_of(table)->lifetime;
	__u64 best = 0, vacant = 0;

	if (!set)
		return 0;
	REPEAT(way, LEASE_WAYS) {
		__u64 claim = claim_on(&set->ways[way], time, lifetime);
		__u64 is_vacant = exceeds(claim >> 48, RANK_ABANDONED);

		/* Of vacant ways the first is best, as lookups start there. */
		claim = (claim | (claim_word(0, 0xffffffff) & -is_vacant)) + (LEASE_WAYS - 1 - way);
		best ^= (best ^ claim) & -exceeds(claim, best);
		vacant += is_vacant;
	}
	return (best ^ (LEASE_WAYS - 1)) | vacant << 8;
}

INLINE struct lease_lock *lock_for(__u32 index)
{
	return lookup(&lease_locks, index % LEASE_LOCKS);
}

/* Compare-and-swap needs Linux 5.12, so this takes a lock. It fails if another CPU has come first. */
GLOBAL int seize_lease(__u32 table, __u32 id, __u32 tag, __u32 rank)
{
	struct packet *p = current_packet();
	struct lease *lease = lease_at(table, id);
	struct lease_lock *guard = lock_for(id / LEASE_WAYS);
	__u32 time = now(), stamp = time_stamp(), lifetime = shape_of(table)->lifetime;

	if (!p || !lease || !guard)
		return false;

	bpf_spin_lock(&guard->lock);

	__u64 found = claim_on(lease, time, lifetime) >> 48;

	if (found >= rank) {
		p->evicted = *lease;
		*lease = (struct lease){ .tag = tag, .used = stamp, .grade = GRADE_FILLING };
	}
	bpf_spin_unlock(&guard->lock);
	if (found < rank)
		return false;
	if (found == RANK_VACANT || !rank)
		p->evicted.grade = GRADE_FREE;
	else
		count_event(p, EVENT_EVICTIONS);
	return true;
}

GLOBAL __u32 claim_new_lease(__u32 table, __u64 hash)
{
	__u32 set = first_set(shape_of(table), hash);
	union claim best = { .word = best_claim_in(table, set) };

	if (best.count <= LEASE_WAYS - PROVEN_SHARE) {
		__u32 other_set = second_set(shape_of(table), hash);
		union claim other = { .word = best_claim_in(table, other_set) };

		if (other.count > best.count || (!best.count && other.word > best.word)) {
			best = other;
			set = other_set;
		}
	}

	__u32 id = set * LEASE_WAYS + best.way;

	return best.rank != RANK_NEVER && seize_lease(table, id, hash, best.rank) ? id : NO_LEASE;
}

/* Returns the id of a lease for this hash, in place of any that it had, or NO_LEASE. Finish with fill_lease(). */
INLINE __u32 claim_lease(__u32 table, __u64 hash)
{
	__u32 id = find_lease(table, hash);

	if (id != NO_LEASE)
		return seize_lease(table, id, hash, RANK_NEVER) ? id : NO_LEASE;
	id = claim_new_lease(table, hash);
	return id != NO_LEASE ? id : claim_new_lease(table, hash);
}

INLINE bool fill_lease(struct lease *lease, __u32 server_id, __u32 note)
{
	if (!lease)
		return false;
	lease->server = server_id;
	set_note(lease, note);
	WRITE_ONCE(lease->grade, GRADE_UNPROVEN);
	return true;
}

/* Adds one entry to a search for the longest idle of the proven ones. */
INLINE __u64 with_proven(__u64 found, const struct lease *lease, __u64 way, __u32 time, __u32 lifetime)
{
	__u64 idle = (__u32)(time - lease->used);
	__u64 is_proven = exceeds(lease->grade, GRADE_SPARE) & exceeds(lifetime, idle);
	__u64 candidate = (claim_word(0, idle) | way | (found & 0xff00)) & -is_proven;

	return (found ^ ((found ^ candidate) & -exceeds(candidate, found))) + (is_proven << 8);
}

GLOBAL __u64 longest_idle_in(__u32 table, __u32 index)
{
	const struct lease_set *set = set_at(table, index);
	__u32 time = now(), lifetime = shape_of(table)->lifetime;
	__u64 found = 0;

	if (!set)
		return 0;
	REPEAT(way, LEASE_WAYS)
		found = with_proven(found, &set->ways[way], way, time, lifetime);
	return found;
}

/* Moves a proven entry into the reserve. It goes on working there, and comes back if it is used. */
INLINE void make_spare(struct lease *lease)
{
	if (lease && lease->grade == GRADE_PROVEN)
		lease->grade = GRADE_SPARE;
}

/* Makes a lease proven. Without a real proof that can fail, and the lease stays as it was. */
GLOBAL int protect_lease(__u32 table, __u32 id, int has_proof)
{
	struct lease *lease = lease_at(table, id);
	__u32 patience = has_proof ? active_time() : seconds(PRESUMED_PATIENCE_SECONDS);
	union claim oldest;

	if (!lease || lease->grade == GRADE_PROVEN)
		return 0;

	/* Twice, so that a reserve which busy flows have used up can grow back. */
	for (__u64 i = 0; i < 2; i++) {
		oldest.word = longest_idle_in(table, id / LEASE_WAYS);
		if (oldest.count < PROVEN_SHARE || oldest.idle <= patience)
			break;
		make_spare(lease_at(table, id / LEASE_WAYS * LEASE_WAYS + oldest.way));
		oldest.count--;
	}
	if (has_proof || oldest.count < MOST_PRESUMED)
		lease->grade = GRADE_PROVEN;
	return 0;
}

/* Tells the operator how near to harm a shortage has come. */
GLOBAL int count_reclaimed(__u32 table, __u32 server_id, __u32 idle)
{
	const struct packet *p = current_packet();
	const struct server *server = p ? server_with_id(p, server_id) : NULL;
	const struct service *service = server ? configured(p, &services, server->service) : NULL;
	struct reclaim_counters *counters = lookup(&reclaim_counts, server_id & 0xffff);

	if (!service || !counters || idle >= idle_timeout(table, service))
		return 0;
	counters->idle_ms += (__u64)idle * 1000 / settings.ticks_per_second;
	if (idle < seconds(10))
		counters->under_10s++;
	else if (idle < seconds(30))
		counters->under_30s++;
	else if (idle < seconds(60))
		counters->under_60s++;
	else if (idle < seconds(120))
		counters->under_120s++;
	else
		counters->longer++;
	return 0;
}
